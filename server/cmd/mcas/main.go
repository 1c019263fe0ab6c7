// Command mcas is the MCAS server and its tools.
package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/mcas-go/mcas/internal/version"
	"github.com/mcas-go/mcas/server/ado/host"
	"github.com/mcas-go/mcas/server/ado/link"
)

const (
	exitFailure = 1
	exitUsage   = 2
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
		newFindCommand(),
		newInvokeCommand(),
		newStatsCommand(),
		newDumpCommand(),
		newRestoreCommand(),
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
	for line := range strings.SplitSeq(strings.TrimSpace(err.Error()), "\n") {
		_, _ = fmt.Fprintln(stderr, "mcas:", line)
	}
	if started && !errors.As(err, new(usageError)) {
		return exitFailure
	}
	_, _ = fmt.Fprintf(stderr, "Run '%s --help' for usage.\n", cmd.CommandPath())
	return exitUsage
}

func newRootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:           "mcas",
		Short:         "MCAS is a sharded key-value server on persistent memory",
		Version:       version.Version,
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.AddCommand(subcommands()...)
	serveFromRoot(root)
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

// usageError is a fault in the command line that a RunE found. It gives exit status 2.
type usageError struct{ error }

func usageErrorf(format string, args ...any) error {
	return usageError{fmt.Errorf(format, args...)}
}

func printWarnings(cmd *cobra.Command, warnings []string) {
	for _, warning := range warnings {
		cmd.PrintErrln("mcas: warning:", warning)
	}
}
