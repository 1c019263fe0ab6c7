package metrics

import (
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"strings"
	"testing"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/testserver"
	"github.com/mcas-go/mcas/server/pmem"
	"github.com/mcas-go/mcas/server/shard"
	"github.com/mcas-go/mcas/server/store/catalog"
	"github.com/mcas-go/mcas/server/store/mapstore"
)

var quiet = slog.New(slog.DiscardHandler)

func listenHere(t *testing.T) (*Server, endpoint) {
	server := must(Listen(Options{Listen: "127.0.0.1:0", Log: quiet}))
	t.Cleanup(func() { check(t, server.Close()) })
	return server, endpoint(server.Address().String())
}

func TestHealthFollowsTheServersLife(t *testing.T) {
	t.Parallel()
	server, e := listenHere(t)
	e.expect(t, "/healthz", http.StatusOK, "starting")
	e.expect(t, "/readyz", http.StatusServiceUnavailable, "starting")
	e.scrape(t).expect(0, "mcas_ready")

	// Until it runs, a shard is as silent as one that hangs.
	s := must(shard.New(shard.Options{
		Address: netip.MustParseAddrPort("127.0.0.1:0"), Core: -1, Log: quiet,
		Storage: func(pmem.Waker) (*catalog.Catalog, error) { return mapstore.NewCatalog(), nil },
	}))
	server.Serving([]*shard.Shard{s})
	t.Run("silent", func(t *testing.T) {
		done := make(chan bool)
		go func() {
			defer close(done)
			t.Run("metrics", func(t *testing.T) { e.scrape(t).expect(0, "mcas_shard_up", "shard", "0") })
		}()
		e.expect(t, "/healthz", http.StatusServiceUnavailable, "shards [0]")
		<-done
	})

	ended := make(chan error)
	go func() { ended <- s.Run() }()
	testserver.Eventually(t, "the shard is ready", func() bool {
		code, _ := e.get(t, "/readyz")
		return code == http.StatusOK
	})
	e.expect(t, "/healthz", http.StatusOK, "serving")

	server.Stopping()
	s.Stop()
	check(t, <-ended)
	check(t, s.Close())
	e.expect(t, "/healthz", http.StatusOK, "stopping")
	e.expect(t, "/readyz", http.StatusServiceUnavailable, "stopping")
	if after := e.scrape(t); after.families["mcas_shard_up"] != nil {
		t.Error("a closed shard was asked for its figures")
	}
}

func TestScrapesAreBounded(t *testing.T) {
	server, e := listenHere(t)
	server.shards.inUse.Lock() // Every scrape that is let in waits here.
	codes := make(chan int, maxScrapes+1)
	for range cap(codes) {
		go func() {
			response := must(http.Get("http://" + string(e) + "/metrics"))
			defer response.Body.Close()
			codes <- response.StatusCode
		}()
	}
	if code := <-codes; code != http.StatusServiceUnavailable {
		t.Errorf("the scrape past the limit got %d", code)
	}
	server.shards.inUse.Unlock()
	for range maxScrapes {
		if code := <-codes; code != http.StatusOK {
			t.Errorf("a scrape within the limit got %d", code)
		}
	}
}

func TestConnectionsAreBounded(t *testing.T) {
	server, e := listenHere(t)
	var conns []net.Conn
	for range maxConnections + 1 {
		conns = append(conns, must(net.Dial("tcp", string(e))))
	}
	last := conns[maxConnections]
	check(t, last.SetDeadline(time.Now().Add(time.Minute)))
	_, _ = last.Write([]byte("GET /healthz HTTP/1.0\r\n\r\n")) // It may be closed already.
	if n, _ := last.Read(make([]byte, 1)); n > 0 {
		t.Error("the connection past the limit was served")
	}
	for _, conn := range conns {
		check(t, conn.Close())
	}
	testserver.Eventually(t, "every connection is counted out", func() bool { return server.connections.Load() == 0 })
	e.expect(t, "/healthz", http.StatusOK, "starting")
}

func TestPluginsOwnCodesShareALabel(t *testing.T) {
	counts := errorsByLabel(map[status.Code]uint64{-7001: 2, -7002: 3, status.PoolFull: 1})
	if counts[otherStatus] != 5 || counts["pool_full"] != 1 || len(counts) != len(statusLabels)+1 {
		t.Errorf("got %v", counts)
	}
}

// A label that leads back to its name is no other name's.
func FuzzPoolLabel(f *testing.F) {
	for _, name := range []string{"poids é+", "%FF", "\xff", "\ufffd", "a\"}\n\x1b[2J<b>\u202e"} {
		f.Add(name)
	}
	f.Fuzz(func(t *testing.T, name string) {
		label := poolLabel(name)
		back, err := url.PathUnescape(label)
		if err != nil || back != name || !utf8.ValidString(label) || strings.ContainsFunc(label, unicode.IsControl) || strings.ContainsAny(label, `"<\`) {
			t.Errorf("%q has the label %q", name, label)
		}
	})
}
