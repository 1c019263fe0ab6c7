//go:build slow

package systemtest

import (
	"bufio"
	"context"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/mcas-go/mcas/internal/testserver"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

// serve returns the command for a server that is killed after a minute at the latest.
func serve(t *testing.T, args ...string) *exec.Cmd {
	limited, cancel := context.WithTimeout(ctx, testserver.Scale(time.Minute))
	t.Cleanup(cancel)
	return exec.CommandContext(limited, testserver.Binary(t), append([]string{"serve", "--exit-with", fmt.Sprint(os.Getpid())}, args...)...)
}

func TestSecondServerCannotTakeStorageOrPort(t *testing.T) {
	server := testserver.Start(t, testserver.Defaults())
	pool := createPool(t, transport(0), server.Address(), "pool", 1)
	check(t, pool.Put(ctx, "k", []byte("v")))
	link := testserver.Folder(t)
	check(t, os.Symlink(server.Data, link))
	for _, test := range [][3]string{
		{server.Data, "127.0.0.1:0", "in use by another server"},
		{link, "127.0.0.1:0", "in use by another server"},
		{testserver.Folder(t), server.Address(), "address already in use"},
	} {
		second := serve(t, "--data", test[0], "--listen", test[1])
		if output, err := second.CombinedOutput(); second.ProcessState.ExitCode() != 1 || !strings.Contains(string(output), test[2]) {
			t.Errorf("a second server on %s and %s ended with %v: %s", test[0], test[1], err, output)
		}
	}
	holds(t, pool, "k", []byte("v"))
	stopAndCheck(t, server)
}

// startShards returns the shards' addresses, and the function that stops them.
func startShards(t *testing.T, shards []string) (addresses []string, stop func()) {
	server := serve(t, "--config", `{"shards": [`+strings.Join(shards, ",")+`]}`)
	output, err := server.StdoutPipe()
	check(t, err)
	check(t, server.Start())
	for lines := bufio.NewScanner(output); len(addresses) < len(shards); {
		if !lines.Scan() {
			t.Fatalf("the server ended with %v", server.Wait())
		}
		addresses = append(addresses, strings.TrimPrefix(lines.Text(), "listening on "))
	}
	return addresses, func() {
		check(t, server.Process.Signal(syscall.SIGTERM))
		check(t, server.Wait())
	}
}

func TestShardsHaveTheirOwnPortsAndStorage(t *testing.T) {
	backends := []string{"hstore", "hstore-cc", "mapstore"}
	shards := make([]string, len(backends))
	for i, backend := range backends {
		shards[i] = fmt.Sprintf(`{"addr": "127.0.0.1", "port": 0, "default_backend": %q, "dax_config": [{"path": %q}]}`, backend, testserver.Folder(t))
	}
	addresses, stop := startShards(t, shards)
	for i, address := range addresses {
		pool, err := connect(t, transport(i), address).CreatePool(ctx, "same name", 1, mcas.CreateOnly())
		check(t, err)
		check(t, pool.Put(ctx, "k", noise(mib, i)))
		if info := describe(t, pool); info.Backend != backends[i] {
			t.Errorf("shard %d has %+v", i, info)
		}
	}
	stop()

	addresses, stop = startShards(t, shards)
	for i, address := range addresses {
		pool, err := connect(t, transport(i+1), address).OpenPool(ctx, "same name")
		if backends[i] == "mapstore" {
			wantError(t, err, mcas.ErrPoolNotFound)
			continue
		}
		check(t, err)
		holds(t, pool, "k", noise(mib, i))
	}
	stop()
}
