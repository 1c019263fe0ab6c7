package config

import (
	"cmp"
	"fmt"
	"net"
	"strconv"
	"strings"
)

// DefaultDataDir is where a server that was started without a configuration keeps its pools.
const DefaultDataDir = "./mcas-data"

// Flags are the command-line settings of a server with one shard. An empty field takes its default.
type Flags struct {
	Data       string // a directory or a DAX device
	Listen     string // HOST:PORT
	Backend    string
	Durability string

	ADO, ADOParams, ADOSignals, ADOConnectPorts []string

	TokenFile, TLSCert, TLSKey string
}

// SingleShard returns the configuration of one unpinned shard. An error names the flag at fault.
func SingleShard(flags Flags) (cfg *Config, warnings []string, err error) {
	shard := Shard{Core: Unpinned, Addr: DefaultAddr, Port: DefaultPort}
	if flags.Listen != "" {
		if shard.Addr, shard.Port, err = parseListen(flags.Listen); err != nil {
			return nil, nil, fmt.Errorf("--listen: %w", err)
		}
	}
	if shard.Backend, err = choose(cmp.Or(flags.Backend, string(HStore)), backends); err != nil {
		return nil, nil, fmt.Errorf("--backend: %w", err)
	}
	durability, err := choose(cmp.Or(flags.Durability, string(Power)), durabilities)
	if err != nil {
		return nil, nil, fmt.Errorf("--durability: %w", err)
	}
	path, err := parseStoragePath(cmp.Or(flags.Data, DefaultDataDir))
	if err != nil {
		return nil, nil, fmt.Errorf("--data: %w", err)
	}
	if err := flags.applyADO(&shard); err != nil {
		return nil, nil, err
	}
	security, err := flags.security()
	if err != nil {
		return nil, nil, err
	}

	if shard.Backend != MapStore {
		shard.Durability, shard.DAX = durability, []DAX{{Path: path}}
		return &Config{Shards: []Shard{shard}, Security: security}, nil, nil
	}
	if flags.Data != "" {
		warnings = append(warnings, "--data: "+ignoredByMapStore)
	}
	if flags.Durability != "" {
		warnings = append(warnings, "--durability: "+ignoredByMapStore)
	}
	return &Config{Shards: []Shard{shard}, Security: security}, warnings, nil
}

// parseListen splits HOST:PORT. No host means every address, as it does for other servers.
func parseListen(text string) (host string, port int, err error) {
	host, portText, err := net.SplitHostPort(strings.TrimSpace(text))
	if err != nil {
		return "", 0, fmt.Errorf("expected HOST:PORT, such as %s:%d or [::1]:%[2]d, found %s", DefaultAddr, DefaultPort, quote(text))
	}
	number, err := strconv.ParseUint(portText, 10, 16)
	if err != nil {
		return "", 0, fmt.Errorf("expected a port from 0 to %d, found %s", maxPort, quote(portText))
	}
	host, err = parseHost(cmp.Or(host, "0.0.0.0"))
	return host, int(number), err
}
