package main

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/spf13/cobra"

	"github.com/mcas-go/mcas/internal/operator"
	"github.com/mcas-go/mcas/internal/wire"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

func newScrubCommand() *cobra.Command {
	return clientCommand(&cobra.Command{
		Use: "scrub POOL", Args: arguments(1, 1),
		Short: "Verify every value of a pool, also while it is in use",
		Long: "Verify every value of a pool against its checksum, in every partition and replica, and name the damaged keys.\n" +
			"A replicated pool mends them from another copy, and a cache drops them.\n" +
			"The exit status is 0 only if all was verified and no damage remains.",
		Example: "  mcas pool scrub weights\n  mcas pool scrub weights --json",
	}, longTimeout, scrubPool)
}

var fateNames = map[wire.Fate]string{wire.Remains: "damaged", wire.Mended: "mended", wire.Dropped: "dropped"}

// scrubReport prints the findings of a scrub as they come, and adds them up.
type scrubReport struct {
	*call
	bar         bar
	shares      []float64 // of each copy that is done
	keys, bytes int64
	fates       map[string]int64
	failures    []error
	incomplete  bool // some copy was not scrubbed to its end
	printErr    error
}

func scrubPool(c *call) error {
	if err := c.connect(); err != nil {
		return err
	}
	r := &scrubReport{call: c, bar: newShareBar(c.ErrOrStderr(), "scrubbing"), fates: map[string]int64{}}
	err := operator.Scrub(c.ctx, c.client, c.args[0], r.add)
	r.bar.remove()
	if err != nil {
		return err
	}
	if remaining := r.fates["damaged"]; remaining > 0 {
		r.failures = append(r.failures, fmt.Errorf("%w: pool %q has %s; put each key again, or erase it",
			mcas.ErrCorrupt, c.args[0], plural(remaining, "damaged value")))
	}
	r.printTotals()
	return errors.Join(append(r.failures, r.printErr)...)
}

func (r *scrubReport) add(step operator.ScrubStep) {
	r.keys += int64(step.Keys)
	r.bytes += int64(step.Bytes)
	for _, damage := range step.Damage {
		r.printDamage(&step, damage)
	}
	if step.Fault != "" {
		r.fail(&step, fmt.Errorf("%w: its table is damaged, so save the rest with `mcas dump --skip-damaged` before the server restarts: %s", mcas.ErrCorrupt, step.Fault))
	}
	if step.Err != nil {
		r.fail(&step, step.Err)
		r.incomplete = true
	}
	if r.shares == nil {
		r.shares = make([]float64, step.Copies)
	}
	r.shares[step.Copy] = float64(step.Next-1) / math.MaxUint64 // The 0 after the last step wraps around to all.
	var done float64
	for _, share := range r.shares {
		done += share
	}
	r.bar.showShare(done / float64(step.Copies))
}

func (r *scrubReport) fail(step *operator.ScrubStep, err error) {
	err = fmt.Errorf("pool %q%s: %w", r.args[0], placeOf(step), err)
	if !slices.ContainsFunc(r.failures, func(other error) bool { return other.Error() == err.Error() }) {
		r.failures = append(r.failures, err)
	}
}

// placeOf names a copy of a pool that has several.
func placeOf(step *operator.ScrubStep) string {
	switch {
	case step.Part.IsWhole():
		return ""
	case step.Address == "":
		return fmt.Sprintf(", partition %d", step.Part.Index)
	}
	return fmt.Sprintf(", partition %d at %s", step.Part.Index, step.Address)
}

func (r *scrubReport) printDamage(step *operator.ScrubStep, damage wire.Damage) {
	fate := cmp.Or(fateNames[damage.Fate], "damaged")
	r.fates[fate]++
	r.bar.remove()
	fields := object{"state": fate, "server": step.Address}.with("key", damage.Key)
	if !step.Part.IsWhole() {
		fields["partition"] = step.Part.Index
	}
	r.print(fields, fmt.Sprintf("%-7s  key %q%s", fate, damage.Key, placeOf(step)))
}

func (r *scrubReport) printTotals() {
	damaged, mended, dropped := r.fates["damaged"], r.fates["mended"], r.fates["dropped"]
	fields := object{"ok": len(r.failures) == 0, "keys": r.keys, "value_bytes": r.bytes, "damaged": damaged, "mended": mended, "dropped": dropped}
	r.print(fields.with("pool", r.args[0]), fmt.Sprintf("%s pool %q: %s, %s of values; %d damaged, %d mended, %d dropped",
		either(r.incomplete, "did not finish", "scrubbed"), r.args[0], plural(r.keys, "key"), formatSize(r.bytes), damaged, mended, dropped))
}

func (r *scrubReport) print(fields object, line string) {
	switch {
	case r.printErr != nil:
	case r.json:
		r.printErr = printJSON(r.OutOrStdout(), fields)
	default:
		_, r.printErr = fmt.Fprintln(r.OutOrStdout(), printable(line))
	}
}
