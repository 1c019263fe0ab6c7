//go:build cgo

package gputest

import (
	"bytes"
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/mcas-go/mcas/internal/testserver"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

func TestBytesTakeTheRouteThatIsReported(t *testing.T) {
	eachWay(t, func(t *testing.T, r *rig) {
		registered, unregistered := r.allocate(mib), r.allocate(mib)
		r.register(registered)
		for _, memory := range [][]byte{registered, unregistered} {
			before, want := r.oneSidedBytes(), 0
			ok(t, r.pool.PutDirect(t.Context(), "k", memory))
			must(r.pool.GetDirect(t.Context(), "k", memory))
			if r.isDirect() {
				want = 2 * mib
			}
			if moved := r.oneSidedBytes() - before; moved != want {
				t.Errorf("RDMA moved %d bytes, want %d", moved, want)
			}
		}
	})
}

func TestInsistingNamesEachRouteThatFailed(t *testing.T) {
	eachWay(t, func(t *testing.T, r *rig) {
		registration, err := r.client.RegisterDirectMemory(r.allocate(mib), mcas.RequireDirect())
		switch {
		case r.isDirect():
			ok(t, err)
			ok(t, registration.Close())
		case r.transport == "rdma":
			wantError(t, err, mcas.ErrNotSupported, "dma-buf: ", "peermem: ")
		default:
			wantError(t, err, mcas.ErrNotSupported, "dma-buf", "peermem", "RDMA")
		}
	})
}

func TestAShortValueOrBufferLeavesTheRestAlone(t *testing.T) {
	eachWay(t, func(t *testing.T, r *rig) {
		for _, size := range []int{0, 100, mib + 1} {
			memory, want, value := r.allocate(2*mib), noise(1, 2*mib), noise(2, size)
			r.write(memory, want)
			ok(t, r.pool.Put(t.Context(), "k", value))
			if size > 0 {
				_, err := r.pool.GetDirect(t.Context(), "k", memory[:size-1])
				wantError(t, err, mcas.ErrInsufficientBuffer)
				same(t, "a buffer that is too short", r.read(memory), want)
			}
			copy(want, value[:must(r.pool.GetDirect(t.Context(), "k", memory))])
			same(t, "a buffer with room to spare", r.read(memory), want)
		}
	})
}

func TestOffsetsAndTensors(t *testing.T) {
	eachWay(t, func(t *testing.T, r *rig) {
		ctx := t.Context()
		for _, size := range shortAndLong {
			memory, value := r.allocate(size), noise(1, size+50)
			r.register(memory)
			ok(t, r.pool.Put(ctx, "k", value))
			ok(t, r.pool.GetDirectOffset(ctx, "k", 33, memory))
			same(t, "a range", r.read(memory), value[33:][:size])
			ok(t, r.pool.PutDirectOffset(ctx, "k", 5, memory))
			copy(value[5:], value[33:][:size])
			same(t, "a patched value", r.stored("k"), value)

			info, out := mcas.TensorInfo{DType: "uint8", Shape: []int64{1, int64(size)}}, r.allocate(size)
			ok(t, r.pool.PutTensor(ctx, "t", info, memory))
			ok(t, r.pool.GetTensor(ctx, "t", info, out))
			same(t, "a tensor", r.read(out), r.read(memory))
			info.DType = "int8"
			wantError(t, r.pool.GetTensor(ctx, "t", info, out), mcas.ErrTensorMismatch)
		}
	})
}

// mixed is buffers of random sizes, some on the host and some on the device.
type mixed struct {
	buffers  [][]byte
	onDevice []bool
}

func (r *rig) mix(random *rand.Rand, contents [][]byte) (m mixed) {
	for _, content := range contents {
		buffer, onDevice := bytes.Clone(content), len(content) > 0 && random.IntN(3) > 0
		if onDevice {
			buffer = r.allocate(len(content))
			r.write(buffer, content)
		}
		m.buffers, m.onDevice = append(m.buffers, buffer), append(m.onDevice, onDevice)
	}
	return m
}

func (r *rig) joined(m mixed) (all []byte) {
	for i, buffer := range m.buffers {
		if m.onDevice[i] {
			buffer = r.read(buffer)
		}
		all = append(all, buffer...)
	}
	return all
}

func (m mixed) items() []mcas.Item {
	items := make([]mcas.Item, len(m.buffers))
	for i, buffer := range m.buffers {
		items[i] = mcas.Item{Key: fmt.Sprint("item ", i), Value: buffer}
	}
	return items
}

func TestHostAndDeviceBuffersMix(t *testing.T) {
	eachWay(t, func(t *testing.T, r *rig) {
		ctx, random := t.Context(), rand.New(rand.NewPCG(4, 4))
		for round := range 12 {
			var contents, blanks [][]byte
			for i := range 1 + random.IntN(6) {
				size := random.IntN([]int{2, 500, 100_000, 3 * mib / 2}[random.IntN(1+round%4)])
				contents, blanks = append(contents, noise(byte(round*8+i), size)), append(blanks, make([]byte, size))
			}
			source, scattered, batched := r.mix(random, contents), r.mix(random, blanks), r.mix(random, blanks)
			want := slices.Concat(contents...)
			ok(t, r.pool.PutGather(ctx, "k", source.buffers))
			same(t, "a gather", r.stored("k"), want)
			must(r.pool.GetScatter(ctx, "k", scattered.buffers))
			same(t, "a scatter", r.joined(scattered), want)
			puts, gets := source.items(), batched.items()
			ok(t, r.pool.PutMany(ctx, puts))
			ok(t, r.pool.GetDirectMany(ctx, gets))
			for _, item := range slices.Concat(puts, gets) {
				ok(t, item.Err)
			}
			same(t, "a batch", r.joined(batched), want)
		}
	})
}

func TestManyGoroutines(t *testing.T) {
	eachWay(t, func(t *testing.T, r *rig) {
		const count, size = 20, 200_000
		from, to, want := r.allocate(count*size), r.allocate(count*size), noise(1, count*size)
		r.write(from, want)
		var workers sync.WaitGroup
		for i := range count {
			workers.Go(func() {
				err := r.pool.PutDirect(t.Context(), fmt.Sprint(i), from[i*size:][:size])
				if err == nil {
					_, err = r.pool.GetDirect(t.Context(), fmt.Sprint(i), to[i*size:][:size])
				}
				if err != nil {
					t.Error(err)
				}
			})
		}
		workers.Wait()
		same(t, "the copies", r.read(to), want)
	})
}

func TestARegistrationOutlastsARestart(t *testing.T) {
	eachWay(t, func(t *testing.T, r *rig) {
		memory := r.allocate(mib)
		registration := r.register(memory)
		r.roundTrip(memory, 0, mib)
		r.server.Restart()
		must(r.pool.Count(t.Context())) // A write could meet the old connection, and would not be repeated.
		r.roundTrip(memory, 1, mib)
		if registration.Route() != r.route {
			t.Errorf("the route has become %s", registration.Route())
		}
	})
}

func TestNothingIsWrittenAfterATimeout(t *testing.T) {
	eachWay(t, func(t *testing.T, r *rig) {
		memory, before := r.allocate(3*mib), noise(1, 3*mib)
		ok(t, r.pool.Put(t.Context(), "k", noise(2, 3*mib)))
		r.write(memory, before)
		r.register(memory)
		r.server.Pause()
		ctx, cancel := context.WithTimeout(t.Context(), testserver.Scale(50*time.Millisecond))
		defer cancel()
		_, getErr := r.pool.GetDirect(ctx, "k", memory)
		r.server.Resume()
		wantError(t, getErr, mcas.ErrTimeout)
		must(r.pool.GetDirect(t.Context(), "k", r.allocate(3*mib))) // This also flushes the device.
		r.synchronize()
		same(t, "the memory", r.read(memory), before)
	})
}

func TestAPutThatEndsEarlyLeavesNoCopyInFlight(t *testing.T) {
	eachWay(t, func(t *testing.T, r *rig) {
		memory := r.allocate(16 * mib)
		ok(t, r.pool.Put(t.Context(), "k", nil))
		r.server.Pause()
		ctx, cancel := context.WithTimeout(t.Context(), testserver.Scale(50*time.Millisecond))
		defer cancel()
		err := r.pool.PutDirect(ctx, "late", memory)
		r.server.Resume()
		wantError(t, err, mcas.ErrTimeout)
		wantError(t, r.pool.PutDirect(t.Context(), "k", memory, mcas.DontStomp), mcas.ErrKeyExists)
		r.roundTrip(memory[:mib], 0, mib)
	})
}

func TestAFailedCopyIsReportedAtOnce(t *testing.T) {
	needStandin(t)
	eachWay(t, func(t *testing.T, r *rig) {
		for _, size := range []int{100, 3 * mib} {
			memory, value := r.allocateManaged(size), noise(1, size) // Every way copies this.
			ok(t, r.pool.Put(t.Context(), "k", value))
			r.addSwitch("bad-copies")
			_, err := r.pool.GetDirect(t.Context(), "k", memory)
			wantError(t, err, mcas.ErrFail, "CUDA_ERROR_ILLEGAL_ADDRESS")
			wantError(t, r.pool.PutDirect(t.Context(), "k", memory), mcas.ErrFail, "CUDA_ERROR_ILLEGAL_ADDRESS")
			r.addSwitch("")
			same(t, "the old value", r.stored("k"), value)
			r.roundTrip(memory, 0, size)
		}
	})
}

// BenchmarkBandwidth means something only on hardware.
func BenchmarkBandwidth(b *testing.B) {
	firstGPU(b)
	server := startServer(b)
	for _, w := range ways() {
		for _, call := range []string{"get", "put"} {
			b.Run(w.transport+"/"+w.route+"/"+call, func(b *testing.B) {
				r := newRig(b, w, server, time.Minute)
				ok(b, r.pool.Grow(b.Context(), 256*mib))
				memory := r.allocate(64 * mib)
				r.register(memory)
				ok(b, r.pool.PutDirect(b.Context(), "k", memory))
				b.SetBytes(int64(len(memory)))
				for b.Loop() {
					if call == "get" {
						must(r.pool.GetDirect(b.Context(), "k", memory))
					} else {
						ok(b, r.pool.PutDirect(b.Context(), "k", memory))
					}
				}
			})
		}
	}
}
