package main

import (
	"bufio"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/mcas-go/mcas/internal/operator"
	"github.com/mcas-go/mcas/internal/wire"
)

func newRecoverCommand() *cobra.Command {
	cmd := clientCommand(&cobra.Command{
		Use: "recover [POOL]", Args: arguments(0, 1),
		Short: "Rebuild etcd's records from the nodes' copies, and show what keeps a partition from serving",
		Long: "Rebuild etcd's records from the nodes' copies, and show what keeps a partition from serving.\n\n" +
			"Start every node that can be started first. Without --promote no write can be lost.\n" +
			"With it, the command says what may be lost, and asks before it goes on.",
		Example: "  mcas cluster recover\n  mcas cluster recover ledger --promote\n  mcas cluster recover ledger --promote --node south --yes",
	}, longTimeout, recoverCluster)
	cmd.Flags().Bool("promote", false, "serve the best copy where nobody can tell that one has every write")
	cmd.Flags().String("node", "", "promote the copies on the node `NAME`, where it has any")
	cmd.Flags().Bool("yes", false, "promote without asking")
	return cmd
}

func recoverCluster(c *call) error {
	var request wire.Recover
	request.Promote, _ = c.Flags().GetBool("promote") // newRecoverCommand has defined the flags.
	request.Node, _ = c.Flags().GetString("node")
	confirmed, _ := c.Flags().GetBool("yes")
	if len(c.args) > 0 {
		request.Pool = c.args[0]
	}
	switch {
	case len(c.args) > 0 && request.Pool == "":
		return usageErrorf("POOL: the name is empty")
	case !request.Promote && (confirmed || request.Node != ""):
		return usageErrorf("--node and --yes go with --promote")
	}
	if err := c.connect(); err != nil {
		return err
	}
	recovery, err := c.recover(request)
	if err != nil {
		return err
	}
	if request.Promote && hasOutcome(recovery, wire.Promotable) {
		if !confirmed && !c.confirmPromotion() {
			return errors.New("nothing was promoted; answer yes at a terminal, or add --yes")
		}
		request.Confirm = recovery.Digest
		if recovery, err = c.recover(request); err != nil {
			return err
		}
	}
	switch {
	case hasOutcome(recovery, wire.Promotable):
		return errors.New("some partitions need a choice: start the nodes that they wait for, or accept the loss with --promote")
	case hasOutcome(recovery, wire.Stuck):
		return errors.New("not everything could be recovered")
	case len(recovery.Findings) == 0 && !c.json:
		_, err = fmt.Fprintln(c.OutOrStdout(), "Nothing needs to be recovered.")
	}
	return err
}

func hasOutcome(recovery wire.Recovery, outcome wire.Outcome) bool {
	return slices.ContainsFunc(recovery.Findings, func(f wire.Finding) bool { return f.Outcome == outcome })
}

var outcomeNames = map[wire.Outcome]string{wire.Rebuilt: "rebuilt", wire.Promoted: "promoted", wire.Promotable: "promotable", wire.Stuck: "stuck"}

// recover sends one request, and prints its findings.
func (c *call) recover(request wire.Recover) (wire.Recovery, error) {
	recovery, err := operator.Recover(c.ctx, c.client, request)
	for _, f := range recovery.Findings {
		if err != nil {
			break
		}
		fields, subject := object{"outcome": outcomeNames[f.Outcome], "text": f.Text}, fmt.Sprintf("pool %q", f.Pool)
		if f.Index >= 0 {
			fields["partition"], subject = f.Index, fmt.Sprintf("%s, partition %d", subject, f.Index)
		}
		if c.json {
			err = printJSON(c.OutOrStdout(), fields.with("pool", f.Pool))
		} else {
			_, err = fmt.Fprintf(c.OutOrStdout(), "%s: %s.\n", subject, printable(f.Text))
		}
	}
	return recovery, err
}

func (c *call) confirmPromotion() bool {
	if !isTerminal(c.InOrStdin()) {
		return false
	}
	c.PrintErr("Promote these copies, and accept that loss? (yes/no) ")
	answer, _ := bufio.NewReader(c.InOrStdin()).ReadString('\n') // No answer is a no.
	answer = strings.ToLower(strings.TrimSpace(answer))
	return answer == "yes" || answer == "y"
}
