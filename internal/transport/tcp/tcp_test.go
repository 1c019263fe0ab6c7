package tcp

import (
	"errors"
	"net/netip"
	"reflect"
	"testing"

	"golang.org/x/sys/unix"
)

func TestPortInUseIsRefused(t *testing.T) {
	listener, address, err := Listen(netip.MustParseAddrPort("127.0.0.1:0"))
	if err != nil || address.Port() == 0 {
		t.Fatalf("listening on %v: %v", address, err)
	}
	defer unix.Close(listener)
	if _, _, err := Listen(address); !errors.Is(err, unix.EADDRINUSE) {
		t.Fatalf("listening there again gave %v", err)
	}
}

func TestSocketAddresses(t *testing.T) {
	loopback := [16]byte{15: 1}
	for text, want := range map[string]unix.Sockaddr{
		"127.0.0.1:7":          &unix.SockaddrInet4{Addr: [4]byte{127, 0, 0, 1}, Port: 7},
		"[::ffff:127.0.0.1]:7": &unix.SockaddrInet4{Addr: [4]byte{127, 0, 0, 1}, Port: 7},
		"[::1]:7":              &unix.SockaddrInet6{Addr: loopback, Port: 7},
		"[::1%5]:7":            &unix.SockaddrInet6{Addr: loopback, Port: 7, ZoneId: 5},
		"[::1%lo]:7":           &unix.SockaddrInet6{Addr: loopback, Port: 7, ZoneId: 1},
	} {
		if _, got := toSockaddr(netip.MustParseAddrPort(text)); !reflect.DeepEqual(got, want) {
			t.Errorf("%s gave %+v", text, got)
		}
	}
}
