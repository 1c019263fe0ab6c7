// Package tcp is the TCP transport. It makes raw system calls on the calling thread, because a trip
// through Go's network poller costs as much as the round trip itself.
package tcp

import (
	"errors"
	"io"
	"net"
	"net/netip"
	"strconv"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/internal/descriptor"
)

// A raw system call cannot be preempted, so each one moves a bounded amount.
const maxTransfer = 1 << 20

// Conn is a non-blocking TCP connection.
type Conn struct{ fd int }

// Dial starts to connect. Once the descriptor is writable, Connected gives the result.
func Dial(address netip.AddrPort) (*Conn, error) {
	family, sockaddr := toSockaddr(address)
	fd, err := descriptor.Socket(family)
	if err != nil {
		return nil, err
	}
	if err := unix.Connect(fd, sockaddr); err != nil && !errors.Is(err, unix.EINPROGRESS) && !errors.Is(err, unix.EINTR) {
		descriptor.Close(fd)
		return nil, err
	}
	return newConn(fd), nil
}

// Connected returns the reason why Dial failed, if it did.
func (c *Conn) Connected() error {
	errno, err := unix.GetsockoptInt(c.fd, unix.SOL_SOCKET, unix.SO_ERROR)
	if err == nil && errno != 0 {
		return unix.Errno(errno)
	}
	return err
}

func newConn(fd int) *Conn {
	// Keep-alive probes notice within a minute that the peer's machine is gone, which frees what the
	// connection held. None of these options is needed for correctness, so failures are ignored.
	for _, option := range [][3]int{
		{unix.IPPROTO_TCP, unix.TCP_NODELAY, 1},
		{unix.SOL_SOCKET, unix.SO_KEEPALIVE, 1},
		{unix.IPPROTO_TCP, unix.TCP_KEEPIDLE, 30},
		{unix.IPPROTO_TCP, unix.TCP_KEEPINTVL, 10},
		{unix.IPPROTO_TCP, unix.TCP_KEEPCNT, 3},
	} {
		_ = unix.SetsockoptInt(fd, option[0], option[1], option[2])
	}
	return &Conn{fd: fd}
}

// Read implements transport.Conn.
func (c *Conn) Read(p []byte) (int, error) {
	n, _, errno := unix.RawSyscall6(unix.SYS_RECVFROM, uintptr(c.fd),
		uintptr(unsafe.Pointer(unsafe.SliceData(p))), uintptr(min(len(p), maxTransfer)), 0, 0, 0)
	if errno == 0 && n == 0 && len(p) > 0 {
		return 0, io.EOF
	}
	return result(n, errno)
}

// Write implements transport.Conn.
func (c *Conn) Write(p []byte) (int, error) {
	n, _, errno := unix.RawSyscall6(unix.SYS_SENDTO, uintptr(c.fd),
		uintptr(unsafe.Pointer(unsafe.SliceData(p))), uintptr(min(len(p), maxTransfer)), unix.MSG_NOSIGNAL, 0, 0)
	return result(n, errno)
}

func result(n uintptr, errno unix.Errno) (int, error) {
	switch errno {
	case 0:
		return int(n), nil
	case unix.EAGAIN, unix.EINTR:
		return 0, nil
	default:
		return 0, errno
	}
}

// Descriptor implements transport.Conn.
func (c *Conn) Descriptor() int { return c.fd }

// Close implements transport.Conn.
func (c *Conn) Close() { descriptor.Close(c.fd) }

// Listen returns a non-blocking listening socket and the address that it got.
func Listen(address netip.AddrPort) (int, netip.AddrPort, error) {
	family, sockaddr := toSockaddr(address)
	fd, err := descriptor.Socket(family)
	if err != nil {
		return -1, address, err
	}
	port, err := listen(fd, sockaddr)
	if err != nil {
		descriptor.Close(fd)
		return -1, address, err
	}
	return fd, netip.AddrPortFrom(address.Addr(), uint16(port)), nil
}

func listen(fd int, sockaddr unix.Sockaddr) (port int, err error) {
	if err := unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1); err != nil {
		return 0, err
	}
	if err := unix.Bind(fd, sockaddr); err != nil {
		return 0, err
	}
	if err := unix.Listen(fd, unix.SOMAXCONN); err != nil {
		return 0, err
	}
	bound, err := unix.Getsockname(fd)
	switch bound := bound.(type) {
	case *unix.SockaddrInet4:
		port = bound.Port
	case *unix.SockaddrInet6:
		port = bound.Port
	}
	return port, err
}

// Adopt takes over a non-blocking socket that was accepted from Listen's.
func Adopt(fd int) *Conn { return newConn(fd) }

// Ends returns the addresses of a socket's two ends. They are invalid unless it is connected by IP.
func Ends(fd int) (local, peer netip.Addr) {
	return addressOf(unix.Getsockname(fd)), addressOf(unix.Getpeername(fd))
}

func addressOf(sockaddr unix.Sockaddr, _ error) netip.Addr {
	switch sockaddr := sockaddr.(type) {
	case *unix.SockaddrInet4:
		return netip.AddrFrom4(sockaddr.Addr)
	case *unix.SockaddrInet6:
		return netip.AddrFrom16(sockaddr.Addr).Unmap()
	}
	return netip.Addr{}
}

func toSockaddr(address netip.AddrPort) (family int, sockaddr unix.Sockaddr) {
	ip, port := address.Addr().Unmap(), int(address.Port())
	if ip.Is4() {
		return unix.AF_INET, &unix.SockaddrInet4{Addr: ip.As4(), Port: port}
	}
	return unix.AF_INET6, &unix.SockaddrInet6{Addr: ip.As16(), Port: port, ZoneId: ZoneIndex(ip.Zone())}
}

// ZoneIndex returns the number of the interface that an IPv6 zone names, or 0.
func ZoneIndex(zone string) uint32 {
	if index, err := strconv.ParseUint(zone, 10, 32); err == nil || zone == "" {
		return uint32(index)
	}
	if link, err := net.InterfaceByName(zone); err == nil {
		return uint32(link.Index)
	}
	return 0
}
