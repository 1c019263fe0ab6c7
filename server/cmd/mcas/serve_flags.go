package main

import (
	"errors"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/mcas-go/mcas/server/config"
)

// shardFlags are the flags that describe a shard, which a configuration does too.
var shardFlags = []string{
	"data", "listen", "backend", "durability", "ado", "ado-param", "ado-signals", "ado-connect-ports",
	"token-file", "tls-cert", "tls-key",
}

// serveOptions is the command line of a server.
type serveOptions struct {
	shard      config.Flags
	monitoring config.MonitoringFlags
	source     string // of --config
	scrubRate  string
	exitWith   int
}

func newServeCommand() *cobra.Command {
	options := &serveOptions{}
	cmd := &cobra.Command{
		Use:   "serve",
		Short: "Run the server",
		Long:  "Run one shard as the flags describe, or the shards of a configuration.",
		Example: "  mcas serve --data /var/lib/mcas --listen 127.0.0.1:11911\n" +
			"  mcas serve --config mcas.conf",
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) > 0 {
				return usageErrorf("unexpected argument %q; name a file with --config, or a directory with --data", args[0])
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, _ []string) error { return options.run(cmd) },
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.StringVar(&options.shard.Data, "data", "",
		"keep pools in `DIR`, or on a DAX device (default "+config.DefaultDataDir+")")
	flags.StringVar(&options.shard.Listen, "listen", "",
		fmt.Sprintf("listen on `HOST:PORT`; port 0 is any free port (default %s:%d)", config.DefaultAddr, config.DefaultPort))
	flags.StringVar(&options.shard.Backend, "backend", "",
		"storage `ENGINE`: hstore, hstore-cc or mapstore (default hstore)")
	flags.StringVar(&options.shard.Durability, "durability", "",
		"`MODE`: power (survives power loss) or process (survives a killed server) (default power)")
	flags.StringSliceVar(&options.shard.ADO, "ado", nil,
		"run `PLUGIN,...` as layers: LIBRARY.so, FILE.py:Class, module:Class, passthru, versioning or tensor")
	flags.StringArrayVar(&options.shard.ADOParams, "ado-param", nil, "give the plugins `NAME=VALUE`; may be repeated")
	flags.StringSliceVar(&options.shard.ADOSignals, "ado-signals", nil, "send the plugins `SIGNAL,...`: post-put, post-get, post-erase")
	flags.StringSliceVar(&options.shard.ADOConnectPorts, "ado-connect-ports", nil, "let the plugins connect to the TCP `PORT,...` of other servers")
	flags.StringVar(&options.shard.TokenFile, "token-file", "", "admit only clients with the token in `FILE`, and give them every right")
	flags.StringVar(&options.shard.TLSCert, "tls-cert", "", "require TLS, with the certificate in the PEM `FILE`")
	flags.StringVar(&options.shard.TLSKey, "tls-key", "", "the PEM `FILE` with that certificate's private key")
	options.addConfigFlags(cmd)
	flags.StringVar(&options.monitoring.Metrics, "metrics", "", "serve /metrics, /healthz and /readyz over HTTP on `HOST:PORT`")
	flags.BoolVar(&options.monitoring.Pprof, "pprof", false, "also serve Go's profiles there, under /debug/pprof/")
	flags.StringVar(&options.monitoring.LogFormat, "log-format", "", "write the log in `FORMAT`: text or json (default text)")
	flags.StringVar(&options.scrubRate, "scrub-rate", "", "verify `SIZE` of each shard's values a second in the background; 0 for none (default 8MiB)")
	flags.IntVar(&options.exitWith, "exit-with", 0, "stop serving when the process `PID` ends")
	return cmd
}

// serveFromRoot makes `mcas --config FILE` start a server, as the original does.
func serveFromRoot(root *cobra.Command) {
	options := &serveOptions{}
	options.addConfigFlags(root)
	root.RunE = func(cmd *cobra.Command, args []string) error {
		switch {
		case len(args) > 0:
			return usageErrorf("unexpected argument %q", args[0])
		case hasConfigFlag(cmd):
			return options.run(cmd)
		}
		return cmd.Help()
	}
}

func (o *serveOptions) addConfigFlags(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringVar(&o.source, "config", "", "serve the configuration in `FILE`, or given as JSON text")
	flags.StringVar(&o.source, "conf", "", "the same as --config")
	flags.Lookup("conf").Hidden = true
}

func hasConfigFlag(cmd *cobra.Command) bool {
	return cmd.Flags().Changed("config") || cmd.Flags().Changed("conf")
}

func (o *serveOptions) run(cmd *cobra.Command) error {
	if err := o.checkFlags(cmd); err != nil {
		return err
	}
	cfg, warnings, err := o.configuration(cmd)
	if err != nil {
		printWarnings(cmd, warnings)
		return err
	}
	credentials, more, err := cfg.ReadCredentials()
	log := newLog(cmd.ErrOrStderr(), cfg)
	if warnings = append(warnings, more...); cfg.LogFormat == config.JSONLog {
		for _, warning := range warnings {
			log.Warn(warning)
		}
	} else {
		printWarnings(cmd, warnings)
	}
	// Every check runs, so that one attempt shows all there is to mend.
	if err = errors.Join(err, cfg.ResolveOnMachine()); err == nil {
		s := &server{cfg: cfg, credentials: credentials, log: log, out: cmd.OutOrStdout()}
		err = s.serve(o.exitWith)
	}
	if err != nil && cfg.LogFormat == config.JSONLog {
		log.Error("the server has failed", "error", err) // A collector may drop the plain line that follows.
	}
	return err
}

func (o *serveOptions) checkFlags(cmd *cobra.Command) error {
	flags := cmd.Flags()
	if flags.Changed("exit-with") && o.exitWith <= 0 {
		return usageErrorf("--exit-with: expected a process id above 0, found %d", o.exitWith)
	}
	if flags.Changed("config") && flags.Changed("conf") {
		return usageErrorf("--conf is another name for --config; give one of them")
	}
	// An unset shell variable must not quietly select a default.
	for _, name := range append([]string{"config", "conf", "metrics", "log-format"}, shardFlags...) {
		if flags.Changed(name) && slices.Contains([]string{"", "[]"}, flags.Lookup(name).Value.String()) {
			return usageErrorf("--%s: the value is empty", name)
		}
	}
	for _, name := range shardFlags {
		if flags.Changed(name) && hasConfigFlag(cmd) {
			return usageErrorf("--%s cannot be used with --config; put the setting in the configuration", name)
		}
	}
	return nil
}

func (o *serveOptions) configuration(cmd *cobra.Command) (cfg *config.Config, warnings []string, err error) {
	if hasConfigFlag(cmd) {
		if cfg, warnings, err = readConfig(o.source); err != nil {
			return nil, warnings, err
		}
	} else if cfg, warnings, err = config.SingleShard(o.shard); err != nil {
		return nil, warnings, usageError{err}
	}
	if cfg.Metrics != nil && cmd.Flags().Changed("pprof") {
		cfg.Metrics.Pprof = false // The flag decides, also as --pprof=false.
	}
	if cmd.Flags().Changed("scrub-rate") {
		if err := cfg.SetScrubRate(o.scrubRate); err != nil {
			return nil, warnings, usageError{err}
		}
	}
	if err := o.monitoring.Apply(cfg); err != nil {
		return nil, warnings, usageError{err}
	}
	return cfg, warnings, nil
}
