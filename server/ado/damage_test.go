package ado_test

import (
	"fmt"
	"strconv"
	"syscall"
	"testing"

	"github.com/mcas-go/mcas/internal/operator"
	"github.com/mcas-go/mcas/internal/testserver"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

func TestCommitDoesNotSealDamageThatComesDuringItsCall(t *testing.T) {
	r := connect(t, testserver.Start(t, testserver.Options{Flags: []string{"--ado", probe}}), "")
	for i, c := range []struct {
		size   int
		target bool
	}{{8000, true}, {40_000, true}, {8000, false}, {40_000, false}} {
		key, value := fmt.Sprint("key", i), data(uint64(i+1), c.size)
		check(t, r.Put(ctx, key, value))
		target, script := "", fmt.Sprintf("open %s\npause %d\nwrite %[1]s 100 1 1", key, i)
		if c.target {
			target, script = key, fmt.Sprintf("pause %d\nwrite @ 100 1 1", i)
		}
		pid := must(strconv.Atoi(must(r.call("", "pid", 0))[0]))
		call := r.AsyncInvokeADO(ctx, target, []byte(script), 0)
		r.awaitLog(fmt.Sprint("paused ", i))

		r.server.FlipBit(value)
		check(t, operator.Scrub(ctx, r.client, "pool", func(operator.ScrubStep) {}))
		check(t, syscall.Kill(pid, syscall.SIGUSR1))
		_, err := call.Wait()
		wantError(t, err, mcas.ErrCorrupt)
		_, err = r.Get(ctx, key)
		wantError(t, err, mcas.ErrCorrupt)
		r.play("", 0, "erase "+key, "create "+key+" 3") // A plugin that has not seen it can replace it.
		r.holds(key, make([]byte, 3))
	}
}
