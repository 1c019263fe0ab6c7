package main

import (
	"strings"

	"github.com/spf13/cobra"

	"github.com/mcas-go/mcas/server/config"
)

func newConfigCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "config FILE",
		Short: "Print the effective configuration as JSON",
		Long: "Check a configuration file, or JSON text, and print it with its defaults filled in.\n" +
			"No device is opened, so the file may be meant for another machine.",
		Example: "  mcas config mcas.conf",
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) != 1 {
				return usageErrorf("expected one configuration file, found %d arguments", len(args))
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			cfg, warnings, err := readConfig(args[0])
			printWarnings(cmd, warnings)
			if err != nil {
				return err
			}
			return printIndented(cmd.OutOrStdout(), cfg)
		},
	}
}

// readConfig reads source, which is JSON text or the name of a file.
func readConfig(source string) (cfg *config.Config, warnings []string, err error) {
	if isJSONText(source) {
		return config.Parse([]byte(source))
	}
	return config.Load(source)
}

// isJSONText tells text from a file name. Text that starts with a comment has its brace later on.
func isJSONText(source string) bool {
	source = strings.TrimLeft(source, "\ufeff \t\r\n")
	return strings.HasPrefix(source, "{") || strings.Contains(source, "{") && strings.Contains(source, `"`)
}
