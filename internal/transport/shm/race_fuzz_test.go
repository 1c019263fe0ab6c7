package shm

import (
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
)

// Unlike in FuzzScribblingPeer, the words change while the server uses them. Each flips between a valid value and
// one from the script, which catches a word that is checked and then loaded again.
func FuzzRacingPeer(f *testing.F) {
	for seed := range byte(4) {
		script := make([]byte, 64)
		_, _ = rand.NewChaCha8([32]byte{seed}).Read(script)
		f.Add(script, uint16(1)<<(5*seed))
	}
	f.Fuzz(func(t *testing.T, script []byte, length uint16) {
		client, server := pair(t)
		valid := 1 + uint32(length)%maxMessage
		var toRead, written atomic.Uint64 // the server's positions, which a real peer can work out
		var over atomic.Bool
		var peer sync.WaitGroup
		defer peer.Wait()
		defer over.Store(true)
		script = append(script[:len(script):len(script)], 0, 0, 0, 0)
		peer.Go(func() {
			for i := 0; !over.Load(); i++ {
				word, next := binary.LittleEndian.Uint32(script[i%(len(script)/4)*4:]), position{slots: uint32(toRead.Load())}
				stamp := &client.out.ring.slots[next.slots%slotCount].stamp
				stamp.Store(next.lap()<<lengthBits | word%(1<<lengthBits))
				client.in.ring.consumed.Store(uint64(word) * uint64(word))
				stamp.Store(next.lap()<<lengthBits | valid)
				client.in.ring.consumed.Store(written.Load())
				if i%1024 == 0 {
					runtime.Gosched()
				}
			}
		})
		buffer := make([]byte, 2*maxMessage)
		for turn := range 2000 {
			part := buffer[:1+turn*97%len(buffer)]
			read, readErr := server.Read(part)
			sent, writeErr := server.Write(part)
			for _, err := range []error{readErr, writeErr} {
				if err != nil && !errors.Is(err, errBrokenRing) || max(read, sent) > len(part) || len(server.in.unread) > maxMessage {
					t.Fatalf("of %d bytes, %d were read and %d written, and %d are left: %v", len(part), read, sent, len(server.in.unread), err)
				}
			}
			toRead.Store(uint64(server.in.next.slots))
			written.Store(uint64(server.out.next.data)<<32 | uint64(server.out.next.slots))
			if read == 0 {
				runtime.Gosched()
			}
		}
	})
}
