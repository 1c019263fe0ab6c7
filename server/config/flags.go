package config

import (
	"cmp"
	"errors"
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

// applyADO sets what the flags say of plugins.
func (flags *Flags) applyADO(shard *Shard) error {
	if len(flags.ADO) == 0 && len(flags.ADOParams)+len(flags.ADOSignals)+len(flags.ADOConnectPorts) > 0 {
		return fmt.Errorf("--ado-param, --ado-signals and --ado-connect-ports need --ado")
	}
	for _, name := range flags.ADO {
		if name = strings.TrimSpace(name); name == "" {
			return fmt.Errorf("--ado: a plugin's name is empty")
		}
		shard.ADOPlugins = append(shard.ADOPlugins, name)
	}
	for _, param := range flags.ADOParams {
		name, value, found := strings.Cut(param, "=")
		if !found || name == "" {
			return fmt.Errorf("--ado-param: expected NAME=VALUE, found %s", quote(param))
		}
		if shard.ADOParams == nil {
			shard.ADOParams = map[string]string{}
		}
		shard.ADOParams[name] = value
	}
	for _, text := range flags.ADOSignals {
		signal, err := choose(strings.TrimSpace(text), adoSignals)
		if err != nil {
			return fmt.Errorf("--ado-signals: %w", err)
		}
		shard.ADOSignals = append(shard.ADOSignals, signal)
	}
	for _, text := range flags.ADOConnectPorts {
		port, err := strconv.ParseUint(strings.TrimSpace(text), 10, 16)
		if err != nil || port == 0 {
			return fmt.Errorf("--ado-connect-ports: expected a port from 1 to %d, found %s", maxPort, quote(text))
		}
		shard.ADOConnectPorts = append(shard.ADOConnectPorts, int(port))
	}
	return nil
}

// security returns what the flags say of it.
func (flags *Flags) security() (*Security, error) {
	if flags.TokenFile+flags.TLSCert+flags.TLSKey == "" {
		return nil, nil
	}
	if (flags.TLSCert == "") != (flags.TLSKey == "") {
		return nil, fmt.Errorf("--tls-cert and --tls-key need each other")
	}
	for flag, path := range map[string]string{"--token-file": flags.TokenFile, "--tls-cert": flags.TLSCert, "--tls-key": flags.TLSKey} {
		if err := checkNotPEM(path); err != nil {
			return nil, fmt.Errorf("%s: %w", flag, err)
		}
	}
	s := &Security{
		CertPath: flags.TLSCert, KeyPath: flags.TLSKey, AllowRDMA: true,
		places: places{cert: "--tls-cert: ", key: "--tls-key: ", tokens: []string{"--token-file: "}},
	}
	if flags.TokenFile != "" {
		s.Identities = []Identity{{Name: "default", TokenPath: flags.TokenFile, Pools: map[string][]string{"*": rightNames}}}
	}
	return s, nil
}

// MonitoringFlags are the command-line settings that go with a configuration too, and override it.
type MonitoringFlags struct {
	Metrics   string // HOST:PORT
	Pprof     bool
	LogFormat string
}

// Apply changes cfg. An error names the flag at fault.
func (flags MonitoringFlags) Apply(cfg *Config) (err error) {
	if flags.LogFormat != "" {
		if cfg.LogFormat, err = choose(flags.LogFormat, logFormats); err != nil {
			return fmt.Errorf("--log-format: %w", err)
		}
	}
	if flags.Metrics != "" {
		if cfg.Metrics == nil {
			cfg.Metrics = &Metrics{}
		}
		if cfg.Metrics.Listen, err = cleanListen(flags.Metrics); err == nil {
			err = cfg.checkMetricsPort()
		}
		if err != nil {
			return fmt.Errorf("--metrics: %w", err)
		}
	}
	if flags.Pprof {
		if cfg.Metrics == nil {
			return errors.New("--pprof needs --metrics")
		}
		cfg.Metrics.Pprof = true
	}
	return nil
}
