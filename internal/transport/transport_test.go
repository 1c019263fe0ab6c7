package transport_test

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"net/netip"
	"runtime"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/internal/transport"
	"github.com/mcas-go/mcas/internal/transport/shm"
	"github.com/mcas-go/mcas/internal/transport/tcp"
)

// A sleep that lasts this long has missed its wake-up.
const forever = 20 * time.Second

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func accept(t *testing.T, listener int) int {
	defer unix.Close(listener)
	transport.Await(listener, transport.Readable, forever)
	fd, _, err := unix.Accept4(listener, unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC)
	check(t, err)
	return fd
}

func tcpPair(t *testing.T) (client, server transport.Conn) {
	listener, address, err := tcp.Listen(netip.MustParseAddrPort("127.0.0.1:0"))
	check(t, err)
	dialed, err := tcp.Dial(address)
	check(t, err)
	server = tcp.Adopt(accept(t, listener))
	check(t, dialed.Connected())
	return dialed, server
}

func shmPair(t *testing.T) (client, server transport.Conn) {
	name := rand.Uint64()
	listener, err := shm.Listen(name)
	check(t, err)
	dialed, err := shm.Dial(name)
	check(t, err)
	server, err = shm.Adopt(accept(t, listener))
	check(t, err)
	check(t, dialed.Connected())
	return dialed, server
}

// onEachTransport runs test in both directions. The test may close a, and need not.
func onEachTransport(t *testing.T, test func(t *testing.T, a, b transport.Conn, closeA func())) {
	for name, pair := range map[string]func(*testing.T) (transport.Conn, transport.Conn){"tcp": tcpPair, "shm": shmPair} {
		for _, first := range []string{"client", "server"} {
			t.Run(name+"/"+first, func(t *testing.T) {
				a, b := pair(t)
				if first == "server" {
					a, b = b, a
				}
				closeA := sync.OnceFunc(a.Close)
				defer closeA()
				defer b.Close()
				test(t, a, b, closeA)
			})
		}
	}
}

// transfer moves all of p, and sleeps at once whenever it cannot, so that every wake-up is needed.
// The length that is left picks the kind of sleep.
func transfer(conn transport.Conn, want transport.Interest, p []byte) error {
	move := conn.Read
	if want == transport.Writable {
		move = conn.Write
	}
	for len(p) > 0 {
		n, err := move(p)
		if p = p[n:]; err != nil {
			return err
		}
		if start := time.Now(); n == 0 {
			if transport.Sleep(conn, want, forever, len(p)%2 == 0); time.Since(start) >= forever {
				return errors.New("a wake-up was lost")
			}
		}
	}
	return nil
}

func transferInPieces(conn transport.Conn, want transport.Interest, p []byte) (err error) {
	for random := rand.New(rand.NewPCG(1, uint64(want))); len(p) > 0 && err == nil; {
		n := min(len(p), 1+random.IntN(1<<random.IntN(21)))
		err, p = transfer(conn, want, p[:n]), p[n:]
	}
	return err
}

func TestStreamArrivesWhole(t *testing.T) {
	sent := make([]byte, 24<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(sent)
	onEachTransport(t, func(t *testing.T, a, b transport.Conn, _ func()) {
		writer, got := make(chan error), make([]byte, len(sent))
		go func() { writer <- transferInPieces(a, transport.Writable, sent) }()
		check(t, errors.Join(transferInPieces(b, transport.Readable, got), <-writer))
		if !bytes.Equal(got, sent) {
			t.Fatal("the bytes changed on the way")
		}
	})
}

func TestEveryMessageWakesItsReader(t *testing.T) {
	onEachTransport(t, func(t *testing.T, a, b transport.Conn, _ func()) {
		converse := func(conn transport.Conn, first, second transport.Interest) (err error) {
			for i := 0; i < 2000 && err == nil; i++ {
				message := make([]byte, 1+i%100)
				err = errors.Join(transfer(conn, first, message), transfer(conn, second, message))
			}
			return err
		}
		echo := make(chan error)
		go func() { echo <- converse(b, transport.Readable, transport.Writable) }()
		check(t, errors.Join(converse(a, transport.Writable, transport.Readable), <-echo))
	})
}

func TestSleepThatKeepsItsProcessorDoesNotHoldUpTheCollector(t *testing.T) {
	onEachTransport(t, func(t *testing.T, a, b transport.Conn, _ func()) {
		slept := make(chan error)
		go func() { slept <- transfer(b, transport.Readable, make([]byte, 2)) }()
		time.Sleep(5 * time.Millisecond)
		runtime.GC()
		check(t, errors.Join(transfer(a, transport.Writable, []byte("up")), <-slept))
	})
}

func TestNeitherEndBlocks(t *testing.T) {
	onEachTransport(t, func(t *testing.T, a, _ transport.Conn, _ func()) {
		piece := make([]byte, 1<<20)
		if n, err := a.Read(piece); n != 0 || err != nil {
			t.Fatalf("an idle connection gave %d bytes and %v", n, err)
		}
		for range 256 {
			n, err := a.Write(piece)
			if check(t, err); n == 0 {
				return
			}
		}
		t.Fatal("a peer that does not read never held the writer back")
	})
}

func TestLastWordsComeBeforeTheEnd(t *testing.T) {
	onEachTransport(t, func(t *testing.T, a, b transport.Conn, closeA func()) {
		if transport.HungUp(b) {
			t.Fatal("a live peer has hung up")
		}
		check(t, transfer(a, transport.Writable, []byte("bye")))
		closeA()
		got := make([]byte, 4)
		if err := transfer(b, transport.Readable, got); !errors.Is(err, io.EOF) || string(got) != "bye\x00" || !transport.HungUp(b) {
			t.Fatalf("got %q and %v", got, err)
		}
		if transfer(b, transport.Writable, make([]byte, 64<<20)) == nil {
			t.Fatal("writing to a closed peer never failed")
		}
	})
}
