package config

import "errors"

// CheckSupport refuses a configuration that asks for something this release cannot do. To serve
// without it would break a promise that the configuration makes.
func (c *Config) CheckSupport() error {
	if c.Cluster != nil {
		return errors.New("cluster: this release cannot join a cluster; remove the key to serve alone")
	}
	return nil
}
