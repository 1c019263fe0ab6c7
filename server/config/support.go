package config

import (
	"errors"
	"fmt"
)

// CheckSupport refuses a configuration that asks for something this release cannot do. To serve
// without it would break a promise that the configuration makes.
func (c *Config) CheckSupport() error {
	return errors.Join(c.refuseSecurity(), c.refuseCluster())
}

func (c *Config) refuseSecurity() error {
	const reason = `this release has no TLS; to serve without encryption or authentication, ` +
		`remove "security", "security_mode" and "security_port"`
	if c.Security != nil {
		return errors.New("security: " + reason)
	}
	for i, shard := range c.Shards {
		if shard.SecurityMode != "" || shard.SecurityPort != 0 {
			return fmt.Errorf("shards[%d] asks for security: %s", i, reason)
		}
	}
	return nil
}

func (c *Config) refuseCluster() error {
	if c.Cluster != nil {
		return errors.New("cluster: this release cannot join a cluster; remove the key to serve alone")
	}
	return nil
}
