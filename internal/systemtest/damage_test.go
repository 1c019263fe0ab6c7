//go:build slow

package systemtest

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/mcas-go/mcas/internal/testserver"
	mcas "github.com/mcas-go/mcas/sdk/go"
	"github.com/mcas-go/mcas/server/pmem"
	"github.com/mcas-go/mcas/server/store/catalog"
)

const smallKey = "a key in the table"

var valueSizes = []int{kib, 100 * kib, 8 * mib}

// scene is a server with a pool to damage and a pool to leave alone.
type scene struct {
	*testing.T
	server          *testserver.Server
	client          *mcas.Client
	victim, healthy *mcas.Pool
	path            string // of the victim's file
}

func newScene(t *testing.T, engine, transport string) *scene {
	s := &scene{T: t, server: testserver.Start(t, testserver.Options{Backend: engine})}
	s.client = connect(t, transport, s.server.Address())
	s.victim = createPool(t, transport, s.server.Address(), "victim", 32*mib)
	s.healthy = createPool(t, transport, s.server.Address(), "healthy", 32*mib)
	s.path = filepath.Join(s.server.Data, catalog.Stem("victim")+".pool")
	check(t, s.healthy.Put(ctx, "k", noise(mib, 0)))
	check(t, s.victim.Put(ctx, smallKey, []byte("v")))
	for _, size := range valueSizes {
		check(t, s.victim.Put(ctx, fmt.Sprint(size), noise(size, size)))
	}
	s.server.Stop()
	return s
}

// find returns where the victim's file holds content.
func (s *scene) find(content []byte) int64 {
	file, err := os.ReadFile(s.path)
	check(s.T, err)
	at := bytes.Index(file, content)
	if at < 0 {
		s.Fatal("the pool's file does not hold what was put")
	}
	return int64(at)
}

func (s *scene) flip(at int64) {
	file, err := os.OpenFile(s.path, os.O_RDWR, 0)
	check(s.T, err)
	b := make([]byte, 1)
	check(s.T, errOf(file.ReadAt(b, at)))
	b[0] ^= 4
	check(s.T, errors.Join(errOf(file.WriteAt(b, at)), file.Close()))
}

func (s *scene) cut(length int64) { check(s.T, os.Truncate(s.path, length)) }

func (s *scene) othersServe() {
	s.Helper()
	holds(s.T, s.healthy, "k", noise(mib, 0))
	check(s.T, s.healthy.Put(ctx, "k", noise(mib, 0)))
}

// victimCanBeReplaced is the remedy for any damage.
func (s *scene) victimCanBeReplaced() {
	s.Helper()
	check(s.T, s.victim.Close(ctx))
	check(s.T, s.client.DeletePool(ctx, "victim"))
	check(s.T, errOf(s.client.CreatePool(ctx, "victim", 1, mcas.CreateOnly())))
}

func TestPoolDamagedBeforeStart(t *testing.T) {
	for _, engine := range engines {
		for name, damage := range map[string]func(*scene){
			"emptied":    func(s *scene) { s.cut(0) },
			"one page":   func(s *scene) { s.cut(4096) },
			"last byte":  func(s *scene) { s.cut(32*mib - 1) },
			"magic":      func(s *scene) { s.flip(0) },
			"name":       func(s *scene) { s.flip(s.find([]byte("victim"))) },
			"root":       func(s *scene) { s.flip(pmem.RootStart + 16) },
			"table line": func(s *scene) { s.flip(s.find([]byte(smallKey))) },
		} {
			t.Run(engine+"/"+name, func(t *testing.T) {
				s := newScene(t, engine, transport(0))
				damage(s)
				s.server.Restart()
				wantError(t, errOf(s.victim.Get(ctx, smallKey)), mcas.ErrCorrupt)
				s.othersServe()
				check(t, errOf(s.client.ListPools(ctx)))
				s.victimCanBeReplaced()
			})
		}
	}
}

func TestPoolTruncatedWhileServing(t *testing.T) {
	const size = 8 * mib
	key := fmt.Sprint(size)
	for _, transport := range testserver.Transports() {
		for name, touch := range map[string]func(*scene) error{
			"table": func(s *scene) error {
				s.cut(0)
				return errOf(s.victim.Get(ctx, smallKey))
			},
			"write": func(s *scene) error {
				s.cut(0)
				return s.victim.Put(ctx, "new", noise(mib, 1))
			},
			"unread value": func(s *scene) error {
				s.cut(s.find(noise(size, size)) + mib)
				return errOf(s.victim.Get(ctx, key))
			},
			"value read before": func(s *scene) error {
				holds(s.T, s.victim, key, noise(size, size))
				s.cut(s.find(noise(size, size)) + mib)
				return errOf(s.victim.Get(ctx, key))
			},
		} {
			t.Run(transport+"/"+name, func(t *testing.T) {
				s := newScene(t, engines[0], transport)
				s.server.Restart()
				holds(t, s.victim, smallKey, []byte("v"))
				wantError(t, touch(s), mcas.ErrCorrupt)
				s.othersServe()
				s.victimCanBeReplaced()
				s.server.Stop()
			})
		}
	}
}

func TestDamagedPoolIsListedWithItsFault(t *testing.T) {
	s := newScene(t, engines[0], transport(0))
	s.flip(pmem.RootStart)
	s.server.Restart()
	pools, err := s.client.ListPools(ctx)
	if err != nil || len(pools) != 2 || pools[0].Fault != "" || !strings.Contains(pools[1].Fault, s.path) || !strings.Contains(s.server.Log(), s.path) {
		t.Fatalf("the listing is %+v: %v", pools, err)
	}
}

func TestFlippedBitInAValue(t *testing.T) {
	for i, transport := range testserver.Transports() {
		t.Run(transport, func(t *testing.T) {
			s := newScene(t, engines[i%len(engines)], transport)
			for _, size := range valueSizes {
				s.flip(s.find(noise(size, size)) + int64(size) - 1)
			}
			s.server.Restart()
			for _, size := range valueSizes {
				key := fmt.Sprint(size)
				wantError(t, errOf(s.victim.Get(ctx, key)), mcas.ErrCorrupt)
				wantError(t, errOf(s.victim.GetDirect(ctx, key, make([]byte, size))), mcas.ErrCorrupt)
				wantError(t, errOf(s.victim.View(ctx, key)), mcas.ErrCorrupt)
				// A range write must not give the damage a good checksum.
				if err := s.victim.PutDirectOffset(ctx, key, 0, []byte("x")); err != nil {
					wantError(t, err, mcas.ErrCorrupt)
				}
				wantError(t, errOf(s.victim.Get(ctx, key)), mcas.ErrCorrupt)
				holds(t, s.victim, smallKey, []byte("v"))
				check(t, s.victim.Put(ctx, key, noise(size, 1)))
				holds(t, s.victim, key, noise(size, 1))
			}
			stopAndCheck(t, s.server)
		})
	}
}
