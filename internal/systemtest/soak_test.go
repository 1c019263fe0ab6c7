//go:build slow

package systemtest

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mcas-go/mcas/internal/testserver"
	mcas "github.com/mcas-go/mcas/sdk/go"
	"github.com/mcas-go/mcas/sdk/go/tensor"
	"github.com/mcas-go/mcas/sdk/go/versioning"
)

const (
	// The cap is on private writable mappings, of which threads' untouched stacks are the larger part.
	soakDataCap     = 512 * mib
	soakResidentCap = 96 * mib
)

// series makes the writes 1, 2 and so on, of one kind, and can tell which of them the pool shows.
type series struct {
	name  string
	write func(n int) error
	shown func() (int, error)
	done  atomic.Int64
}

func (s *series) step() error {
	done := int(s.done.Load())
	switch err := s.write(done + 1); {
	case err == nil:
		return s.expect(done+1, done+1)
	case outcomeUnknown(err):
		return s.expect(done, done+1)
	default:
		return fmt.Errorf("%s: %w", s.name, err)
	}
}

func (s *series) expect(least, most int) error {
	shown, err := s.shown()
	for outcomeUnknown(err) { // The client repeats no invocation by itself.
		shown, err = s.shown()
	}
	if err != nil || shown < least || shown > most {
		return fmt.Errorf("%s: write %d was acknowledged, and the pool shows %d: %w", s.name, least, shown, err)
	}
	s.done.Store(int64(shown))
	return nil
}

// numbered returns a value that numberOf knows again.
func numbered(n, size int) []byte {
	value := noise(size, n)
	binary.LittleEndian.PutUint64(value, uint64(n))
	return value
}

func numberOf(value []byte, size int) (int, error) {
	if len(value) == size {
		if n := int(binary.LittleEndian.Uint64(value)); bytes.Equal(value, numbered(n, size)) {
			return n, nil
		}
	}
	return 0, fmt.Errorf("a value of %d bytes is torn: %.16x", len(value), value)
}

func directSeries(pool *mcas.Pool, key string) *series {
	buffer := make([]byte, 2*mib)
	return &series{name: key, write: func(n int) error {
		return pool.PutDirect(ctx, key, numbered(n, len(buffer)))
	}, shown: func() (int, error) {
		length, err := pool.GetDirect(ctx, key, buffer)
		if err != nil {
			return 0, err
		}
		return numberOf(buffer[:length], len(buffer))
	}}
}

// batchSeries shows its oldest item. A batch is not atomic, so each item answers for itself too.
func batchSeries(pool *mcas.Pool, prefix string) *series {
	items, acknowledged := make([]mcas.Item, 200), make([]int, 200)
	size := func(i int) int { return 8 + i*i/2 }
	return &series{name: prefix, write: func(n int) error {
		for i := range items {
			items[i] = mcas.Item{Key: fmt.Sprint(prefix, i), Value: numbered(n, size(i))}
		}
		err := pool.PutMany(ctx, items)
		for i, item := range items {
			if item.Err == nil {
				acknowledged[i] = n
			}
		}
		return err
	}, shown: func() (int, error) {
		if err := pool.GetMany(ctx, items); err != nil {
			return 0, err
		}
		found := make([]int, len(items))
		for i, item := range items {
			var err error
			if found[i], err = numberOf(item.Value, size(i)); err != nil || found[i] < acknowledged[i] {
				return 0, fmt.Errorf("%s is from batch %d, not %d: %w", item.Key, found[i], acknowledged[i], errors.Join(item.Err, err))
			}
		}
		return slices.Min(found), nil
	}}
}

func versionSeries(pool *mcas.Pool, key string) *series {
	const size = 20 * kib
	versions := versioning.New(pool)
	return &series{name: key, write: func(n int) error {
		return versions.Put(ctx, key, numbered(n, size))
	}, shown: func() (int, error) {
		version, err := versions.Get(ctx, key, 0)
		if err != nil {
			return 0, err
		}
		return numberOf(version.Value, size)
	}}
}

// tensorSeries adds 1 to every element, so a call that applies twice or in part shows.
func tensorSeries(pool *mcas.Pool, key string) *series {
	const width = 16 * kib
	info, rows := mcas.TensorInfo{DType: "int32", Shape: []int64{3, width}}, []int64{0, 1, 2}
	all := func(n int) []byte {
		return bytes.Repeat(binary.LittleEndian.AppendUint32(nil, uint32(n)), len(rows)*width)
	}
	tensors := tensor.New(pool)
	return &series{name: key, write: func(n int) error {
		if n == 0 {
			return pool.PutTensor(ctx, key, info, all(0))
		}
		return tensors.AddRows(ctx, key, rows, info, all(1))
	}, shown: func() (int, error) {
		_, elements, err := tensors.Gather(ctx, key, rows)
		if err != nil {
			return 0, err
		}
		n := int(binary.LittleEndian.Uint32(elements))
		if !bytes.Equal(elements, all(n)) {
			return 0, errors.New("the rows are from different calls")
		}
		return n, nil
	}}
}

// soak is the load that runs beside underLoad's writers.
type soak struct {
	*stage
	series      []*series
	group       sync.WaitGroup
	over        atomic.Bool
	brokenPeers atomic.Int64
	peak        int
}

func startSoak(stage *stage) *soak {
	s := &soak{stage: stage}
	for _, transport := range []string{"shm", "tcp"} {
		pool := s.open(transport)
		s.series = append(s.series, directSeries(pool, "direct-"+transport), batchSeries(pool, "batch-"+transport),
			versionSeries(pool, "versions-"+transport), tensorSeries(pool, "tensor-"+transport))
	}
	for _, one := range s.series {
		check(s.T, one.write(0))
	}
	for _, one := range s.series {
		s.repeat(one.step)
	}
	s.repeat(s.breakClients(rand.New(rand.NewPCG(6, 6))))
	return s
}

func (s *soak) repeat(step func() error) {
	s.group.Go(func() {
		for !s.over.Load() {
			if err := step(); err != nil {
				s.Error(err)
				s.over.Store(true)
			}
		}
	})
}

func (s *soak) stop() {
	s.over.Store(true)
	s.group.Wait()
}

// breakClients returns a step that replaces one of a crowd of broken clients.
func (s *soak) breakClients(random *rand.Rand) func() error {
	crowd := make([]*peer, 16)
	s.Cleanup(func() {
		for _, p := range crowd {
			p.die()
		}
	})
	return func() (err error) {
		time.Sleep(5 * time.Millisecond)
		place := random.IntN(len(crowd))
		crowd[place].die()
		if crowd[place], err = s.misbehave(faults[random.IntN(len(faults))]); err == nil {
			s.brokenPeers.Add(1)
		} else if !errors.Is(err, errAllowed) {
			return nil // The server may have been killed meanwhile.
		}
		return err
	}
}

// round lets every kind of load make progress, and then kills the server.
func (s *soak) round() {
	progress := []*atomic.Int64{&s.brokenPeers}
	for _, one := range s.series {
		progress = append(progress, &one.done)
	}
	before := make([]int64, len(progress))
	for i, count := range progress {
		before[i] = count.Load()
	}
	for range 30 {
		time.Sleep(10 * time.Millisecond)
		s.peak = max(s.peak, s.footprint().memory)
	}
	for i, count := range progress {
		testserver.Eventually(s, "all the load has gone on", func() bool { return count.Load() > before[i] || s.over.Load() })
	}
	s.port.Lock()
	defer s.port.Unlock()
	s.server.Restart()
}

func (s *soak) finish() {
	s.stop()
	s.server.Restart()
	for _, one := range s.series {
		done := int(one.done.Load())
		check(s.T, one.expect(done, done))
		s.Logf("%s: %d writes", one.name, done)
	}
	s.Logf("%d broken clients; the server's memory peaked at %d MiB", s.brokenPeers.Load(), s.peak/mib)
	if s.peak > soakResidentCap {
		s.Errorf("that is more than %d MiB", soakResidentCap/mib)
	}
	for _, sign := range []string{"panic", "fatal error", "out of memory", "cannot allocate"} {
		if strings.Contains(s.server.Log(), sign) {
			s.Errorf("the server's log says %q", sign)
		}
	}
}

func TestSoak(t *testing.T) {
	rounds := effort(8, 160)
	for i, durability := range []string{"power", "process"} {
		t.Run(engines[i]+"-"+durability, func(t *testing.T) {
			capped := []string{"prlimit", fmt.Sprint("--data=", soakDataCap)}
			s := startSoak(newStage(t, durability == "process", testserver.Options{Backend: engines[i], Durability: durability, Wrapper: capped}))
			defer s.stop()
			t.Setenv("MCAS_TLS_CA", s.caFile) // for underLoad's clients
			left := rounds
			underLoad(t, s.server, rounds, func() {
				if left--; left > 0 {
					s.round()
				} else {
					s.finish()
				}
			})
		})
	}
}
