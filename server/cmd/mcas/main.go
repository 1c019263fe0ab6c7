// Command mcas is the MCAS server and its tools.
package main

import (
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/mcas-go/mcas/internal/version"
	"github.com/mcas-go/mcas/server/ado/host"
	"github.com/mcas-go/mcas/server/ado/link"
)

// subcommands lists every command under `mcas`. Each does its work in RunE.
func subcommands() []*cobra.Command {
	return []*cobra.Command{
		newServeCommand(),
		newConfigCommand(),
		newCheckCommand(),
		newDoctorCommand(),
		newPoolCommand(),
		newPutCommand(),
		newGetCommand(),
		newEraseCommand(),
		newStatCommand(),
		newSetTTLCommand(),
		newPinCommand(),
		newUnpinCommand(),
		newFindCommand(),
		newInvokeCommand(),
		newStatsCommand(),
		newClusterCommand(),
		newDumpCommand(),
		newRestoreCommand(),
		newBenchCommand(),
	}
}

func main() {
	if len(os.Args) > 1 && os.Args[1] == link.Command {
		if err := host.Main(os.Args[2:]); err != nil {
			_, _ = fmt.Fprintln(os.Stderr, "mcas:", err)
			os.Exit(exitFailure)
		}
		return
	}
	os.Exit(run(os.Args[1:], os.Stdin, os.Stdout, os.Stderr))
}

// run executes one command line and returns the exit status.
func run(args []string, stdin io.Reader, stdout, stderr io.Writer) int {
	root := newRootCommand()
	root.SetArgs(append([]string{}, args...)) // cobra takes nil to mean os.Args
	root.SetIn(stdin)
	root.SetOut(stdout)
	root.SetErr(stderr)
	started := false
	noteStart(root, &started)

	cmd, err := root.ExecuteC()
	if err == nil {
		return 0
	}
	reason := reasonUsage
	if started {
		reason = reasonFor(cmd, err)
	}
	printFailure(stderr, cmd, err, reason)
	return reason.status
}

func newRootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:           "mcas",
		Short:         "MCAS is a sharded key-value server on persistent memory",
		Long:          "MCAS is a sharded key-value server on persistent memory.\n\n" + describeExitStatuses(),
		Example:       "  mcas serve --data data &\n  mcas pool create notes 64MiB\n  mcas put notes greeting hello\n  mcas get notes greeting",
		Version:       version.Version,
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.AddCommand(subcommands()...)
	serveFromRoot(root)
	root.InitDefaultCompletionCmd()
	if completion, _, err := root.Find([]string{"completion"}); err == nil {
		completion.Example = "  source <(mcas completion bash)\n  mcas completion fish > ~/.config/fish/completions/mcas.fish"
		completion.RunE = func(*cobra.Command, []string) error { return usageErrorf("expected bash, zsh, fish or powershell") }
	}
	return root
}

// noteStart sets started when any command's RunE begins. Cobra's errors have no type, but all
// that come before that point are about the command line.
func noteStart(cmd *cobra.Command, started *bool) {
	if work := cmd.RunE; work != nil {
		cmd.RunE = func(cmd *cobra.Command, args []string) error {
			*started = true
			return work(cmd, args)
		}
	}
	for _, child := range cmd.Commands() {
		noteStart(child, started)
	}
}

func printWarnings(cmd *cobra.Command, warnings []string) {
	for _, warning := range warnings {
		cmd.PrintErrln("mcas: warning:", warning)
	}
}
