//go:build cluster

package clustertest

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"
	"golang.org/x/sys/unix"

	mcas "github.com/mcas-go/mcas/sdk/go"
)

func (c *cluster) awaitMetrics(n *node, lines ...string) {
	c.Helper()
	client := http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: patience}
	await(c.T, fmt.Sprintf("%s has the metrics %q", n.name, lines), func() error {
		response, err := client.Get("http://" + n.metrics() + "/metrics")
		if err != nil {
			return err
		}
		defer response.Body.Close()
		body, _ := io.ReadAll(response.Body)
		return lacks(string(body), lines...)
	})
}

// awaitLogs waits until the nodes together have logged a text that often.
func (c *cluster) awaitLogs(times int, text string) {
	c.Helper()
	await(c.T, fmt.Sprintf("%q is logged %d times", text, times), func() error {
		count := 0
		for _, n := range c.nodes {
			count += strings.Count(n.Log(), text)
		}
		if count < times {
			return fmt.Errorf("it is there %d times", count)
		}
		return nil
	})
}

func TestTooFewCopiesShowAndRefuseWrites(t *testing.T) {
	c := newCluster(t, settings{})
	pool, stock, last := c.create(2, 3, mcas.MinReplicas(2)), newLedger(t, "stock"), c.nodes[2]
	check(t, stock.add(pool, 20, 100))
	c.awaitMetrics(last, `mcas_pool_copies{pool="pool"} 3`, `mcas_pool_min_replicas{pool="pool"} 2`, "mcas_etcd_up 1")
	c.awaitOutput(last, "mcas dump pool - | mcas restore - twin; mcas pool info twin; mcas pool delete twin", "3,min=2")
	c.leaveAlone(last)
	c.awaitMetrics(last, `mcas_pool_copies{pool="pool"} 1`, `mcas_cluster_nodes{state="failed"} 2`, `mcas_copies{state="primary"} 2`)
	c.awaitOutput(last, "mcas pool list", "degraded", "too few for writes")
	c.awaitOutput(last, "mcas cluster status", "degraded")
	stock.verify(pool)

	refused := func(call func(context.Context) error) {
		t.Helper()
		limited, cancel := context.WithTimeout(ctx, 5*time.Second)
		defer cancel()
		err := call(limited)
		wantError(t, err, mcas.ErrTimeout, "min_replicas")
		if outcomeUnknown(err) {
			t.Fatalf("%v", err)
		}
	}
	refused(func(ctx context.Context) error { return pool.Grow(ctx, 4*poolUnit) })
	refused(func(ctx context.Context) error {
		items := make([]mcas.Item, 1000)
		for i := range items {
			items[i] = mcas.Item{Key: fmt.Sprint("refused", i), Value: make([]byte, 10+i%100/99*100*kib)}
		}
		err := pool.PutMany(ctx, items)
		return cmp.Or(err, items[len(items)-1].Err)
	})
	waiting := pool.AsyncPut(ctx, "waiting", []byte("v"))
	c.restart(c.nodes[0])
	check(t, errOf(waiting.Wait()))
	wantError(t, errOf(pool.Get(ctx, "refused0")), mcas.ErrKeyNotFound)

	c.etcd.kill()
	c.awaitMetrics(last, "mcas_etcd_up 0")
}

func TestOneFullDiskChangesNothing(t *testing.T) {
	c := newCluster(t, settings{shard: object{"durability": "process"}})
	pool, client := c.create(3, 3), c.connect(c.nodes[0])
	space := c.space()
	check(t, unix.Prlimit(c.nodes[2].PID(), unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: poolUnit, Max: unix.RLIM_INFINITY}, nil))
	wantError(t, pool.Grow(ctx, 6*poolUnit), mcas.ErrDiskFull)
	wantError(t, errOf(client.CreatePool(ctx, "large", 2*poolUnit, mcas.Partitions(1), mcas.Replicas(3))), mcas.ErrDiskFull, "node3")
	wantError(t, errOf(client.OpenPool(ctx, "large")), mcas.ErrPoolNotFound)
	await(t, "the space is given back", func() error {
		if taken := c.space(); taken != space {
			return fmt.Errorf("the files had %d MiB, and now have %d", space/mib, taken/mib)
		}
		return nil
	})
	c.settle(3)
	if info, err := pool.Info(ctx); err != nil || info.Size != 3*poolUnit {
		t.Fatalf("%+v, %v", info, err)
	}
}

// etcd forgets its tokens when it restarts, just as when they expire.
func TestFailoverOutlastsEtcdsTokens(t *testing.T) {
	c := newCluster(t, settings{etcdPassword: "open sesame"})
	pool, stock := c.create(3, 3), newLedger(t, "stock")
	check(t, stock.add(pool, 20, 100))
	c.etcd.kill()
	c.etcd.start()
	c.awaitExpelled(c.killPrimary(3))
	stock.verify(pool)
}

func (e *etcd) requirePassword(password string) {
	client, err := clientv3.New(clientv3.Config{Endpoints: []string{e.url()}, Logger: zap.NewNop()})
	check(e.t, err)
	defer client.Close()
	check(e.t, errOf(client.UserAdd(ctx, "root", password)))
	check(e.t, errOf(client.RoleAdd(ctx, "root")))
	check(e.t, errOf(client.UserGrantRole(ctx, "root", "root")))
	check(e.t, errOf(client.AuthEnable(ctx)))
}
