package shm

import (
	"bytes"
	"encoding/binary"
	"testing"
	"unsafe"
)

// Programs carry the client of the release that they were built with, so this layout can never change.
func TestRingsKeepTheirLayout(t *testing.T) {
	const ringSize, slotsAt, dataAt = 520 << 10, 4096, 8192
	segment, long := make([]byte, 2*ringSize), bytes.Repeat([]byte("long"), 8<<10)
	toServer, toClient := rings(segment)
	sender, receiver := producer{ring: toServer}, consumer{ring: toServer}
	for _, message := range [][]byte{long[:60], long[:61], long} {
		n, err := sender.send(message)
		if found, _ := receiver.advance(); err != nil || n != len(message) || !found {
			t.Fatalf("%d bytes of %d were sent: %v", n, len(message), err)
		}
	}
	receiver.unread = nil
	receiver.report()
	toClient.asleep.Store(onFutex)
	toClient.situation.Store(2)
	toClient.closed.Store(3)

	want := make([]byte, 2*ringSize)
	for at, word := range map[int]uint32{
		0: 3, 4: 64 + 32<<10, slotsAt: 1<<24 | 60, slotsAt + 64: 1<<24 | 61, slotsAt + 128: 1<<24 | 32<<10,
		ringSize + 128: 1 << 31, ringSize + 132: 2, ringSize + 136: 3,
	} {
		binary.LittleEndian.PutUint32(want[at:], word)
	}
	copy(want[slotsAt+4:], long[:60])
	copy(want[dataAt:], long[:61])
	copy(want[dataAt+64:], long)
	if !bytes.Equal(segment, want) || unsafe.Sizeof(ring{}) != ringSize || maxMessage != len(long) {
		t.Fatal("the rings are not as docs/protocol.md has them")
	}
}
