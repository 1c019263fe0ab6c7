package shm

import (
	"bytes"
	"encoding/binary"
	"errors"
	"math"
	"math/rand/v2"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/internal/transport"
)

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// halfPair returns a client that has yet to take its rings, and the server's socket.
func halfPair(t testing.TB) (*Conn, int) {
	sockets, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	check(t, err)
	client := &Conn{socket: sockets[0], file: noFile}
	t.Cleanup(client.Close)
	return client, sockets[1]
}

func pair(t testing.TB) (client, server *Conn) {
	client, socket := halfPair(t)
	server, err := Adopt(socket)
	check(t, err)
	t.Cleanup(server.Close)
	check(t, client.Connected())
	return client, server
}

// Enough messages for the lap to wrap twice, from just before both counters wrap too.
func TestRingWraps(t *testing.T) {
	client, server := pair(t)
	start := position{slots: math.MaxUint32 - 20*slotCount + 1, data: math.MaxUint32 - 3*dataSize + 1}
	client.out.next, client.out.consumed, server.in.next, server.in.reported = start, start, start, start
	client.out.ring.consumed.Store(uint64(start.data)<<32 | uint64(start.slots))

	random, source := rand.New(rand.NewPCG(3, 3)), make([]byte, 2*maxMessage+256)
	_, _ = rand.NewChaCha8([32]byte{}).Read(source)
	var inFlight bytes.Buffer
	buffer := make([]byte, dataSize)
	for messages := 0; messages < 600*slotCount; {
		for range random.IntN(2 * slotCount) {
			piece := source[random.IntN(256):][:1+random.IntN(2*maxMessage>>random.IntN(14))]
			n, err := client.Write(piece)
			check(t, err)
			if n == 0 && inFlight.Len() == 0 {
				t.Fatal("an empty ring has no room")
			}
			inFlight.Write(piece[:n])
			messages += min(n, 1)
		}
		got := buffer[:1+random.IntN(len(buffer))]
		n, err := server.Read(got)
		if check(t, err); n != min(len(got), inFlight.Len()) || !bytes.Equal(got[:n], inFlight.Next(n)) {
			t.Fatalf("after %d messages, a read of %d bytes is short or wrong", messages, n)
		}
	}
}

func TestNonsenseInTheRingIsAnError(t *testing.T) {
	for _, length := range []uint32{0, maxMessage + 1, 1<<lengthBits - 1} {
		client, server := pair(t)
		client.out.ring.slots[0].stamp.Store(position{}.lap()<<lengthBits | length)
		if _, err := server.Read(make([]byte, 100)); !errors.Is(err, errBrokenRing) {
			t.Errorf("a message of %d bytes gave %v", length, err)
		}
	}
	for _, consumed := range []uint64{slotCount + 1, 1 << 32, 2 * dataSize << 32} {
		client, server := pair(t)
		client.in.ring.consumed.Store(consumed)
		_, err := server.Write(make([]byte, dataSize))
		if err == nil {
			_, err = server.Write([]byte{0})
		}
		if !errors.Is(err, errBrokenRing) {
			t.Errorf("the position %#x gave %v", consumed, err)
		}
	}
}

// Each six bytes of a script store a word where the server will read it. Then the server has a turn.
func FuzzScribblingPeer(f *testing.F) {
	for seed := range byte(20) {
		script := make([]byte, 600)
		_, _ = rand.NewChaCha8([32]byte{seed}).Read(script)
		f.Add(script)
	}
	f.Fuzz(func(t *testing.T, script []byte) {
		client, server := pair(t)
		buffer := make([]byte, 3*maxMessage)
		for ; len(script) >= 6; script = script[6:] {
			scribble(client, server, script[0], binary.LittleEndian.Uint32(script[2:]))
			part := buffer[:int(script[1])*len(buffer)/255]
			read, readErr := server.Read(part)
			written, writeErr := server.Write(part)
			for _, err := range []error{readErr, writeErr} {
				if err != nil && !errors.Is(err, errBrokenRing) || max(read, written) > len(part) {
					t.Fatalf("of %d bytes, %d were read and %d written: %v", len(part), read, written, err)
				}
			}
			server.Arm(transport.Readable | transport.Writable)
		}
	})
}

func scribble(client, server *Conn, where byte, word uint32) {
	next := server.in.next
	switch where % 4 {
	case 0: // a plausible stamp
		client.out.ring.slots[next.slots%slotCount].stamp.Store(next.lap()<<lengthBits | word%(maxMessage+100))
	case 1: // a plausible position
		sent := server.out.next
		client.in.ring.consumed.Store(uint64(sent.data-word>>12)<<32 | uint64(sent.slots-word%100))
	default:
		control := client.segment[int(where%2)*segmentSize/2:][:unsafe.Offsetof(ring{}.data)]
		binary.LittleEndian.PutUint32(control[int(word)%(len(control)/lineSize)*lineSize:], word)
	}
}

func TestRingsCannotBeResized(t *testing.T) {
	client, socket := halfPair(t)
	server, err := Adopt(socket)
	check(t, err)
	defer server.Close()
	fd, _ := client.TakeFile()
	defer unix.Close(fd)
	if err := unix.Ftruncate(fd, 0); !errors.Is(err, unix.EPERM) {
		t.Fatalf("truncating the rings gave %v", err)
	}
}

func TestClientRefusesUnsealedRings(t *testing.T) {
	client, socket := halfPair(t)
	defer unix.Close(socket)
	if client.Connected() == nil {
		t.Fatal("connected without any memory")
	}
	fd, err := unix.MemfdCreate("unsealed", unix.MFD_CLOEXEC)
	check(t, err)
	defer unix.Close(fd)
	check(t, errors.Join(unix.Ftruncate(fd, int64(segmentSize)), sendFile(socket, fd)))
	if client.Connected() == nil {
		t.Fatal("connected to memory that can be truncated")
	}
}

func TestFilesPassOnlyToTheClient(t *testing.T) {
	client, server := pair(t)
	fd, err := unix.MemfdCreate("passed", unix.MFD_CLOEXEC)
	check(t, err)
	defer unix.Close(fd)
	check(t, unix.Ftruncate(fd, 123))
	for range 100 { // wake-ups before it
		check(t, unix.Sendto(server.socket, []byte{0}, 0, nil))
	}
	check(t, errors.Join(server.SendFile(fd), client.SendFile(fd)))

	var stat unix.Stat_t
	taken, ok := client.TakeFile()
	defer unix.Close(taken)
	if !ok || unix.Fstat(taken, &stat) != nil || stat.Size != 123 {
		t.Fatalf("the client got descriptor %d, of %d bytes", taken, stat.Size)
	}
	if _, ok := server.TakeFile(); ok {
		t.Fatal("the server took a descriptor")
	}
}
