package shard

import (
	"errors"
	"log/slog"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/internal/descriptor"
	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/transport"
	"github.com/mcas-go/mcas/internal/transport/shm"
	"github.com/mcas-go/mcas/internal/transport/tcp"
)

// A client that has not said who it is gets little time and memory.
const (
	helloTimeout = 10 * time.Second
	longestHello = 8 << 10
)

func (s *Shard) accept(listener int) {
	const perTurn = 64
	for range perTurn {
		fd, _, err := unix.Accept4(listener, unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC)
		if errors.Is(err, unix.EAGAIN) {
			return
		}
		if err == nil {
			err = s.adopt(listener, fd)
		}
		if errors.Is(err, unix.EMFILE) || errors.Is(err, unix.ENFILE) || errors.Is(err, unix.ENOMEM) {
			s.warnings.warn(s.log, "cannot accept a client; raise the limit on open files", err)
			break
		}
	}
	s.acceptAgain = true
}

func (s *Shard) adopt(listener, fd int) error {
	events := uint32(unix.EPOLLIN | unix.EPOLLRDHUP)
	if listener == s.tcpListener {
		events |= unix.EPOLLOUT
	}
	if err := s.watch(fd, events); err != nil {
		descriptor.Close(fd)
		return err
	}
	if listener == s.tcpListener {
		s.welcome(tcp.Adopt(fd))
		return nil
	}
	local, err := shm.Adopt(fd)
	if err == nil {
		s.welcome(local)
	}
	return err
}

// welcome starts to serve a connection whose descriptor is being watched.
func (s *Shard) welcome(link transport.Conn) *conn {
	// This many more get through TLS, only to hear that there is no room.
	const spareHandshakes = 16
	c := newConn(s, link)
	s.conns[link.Descriptor()] = c
	s.activate(c)
	switch excess := len(s.conns) + len(s.handshakes) - s.limits.Connections; {
	case excess <= 0:
	case s.tls == nil || !c.inTheClear():
		c.dismiss(status.Errorf(status.MaxReached, "the shard has its limit of %d connections (limits.connections)", s.limits.Connections))
	case excess > spareHandshakes:
		c.close()
	}
	return c
}

// rareWarnings keeps clients from filling the log.
type rareWarnings struct{ last time.Time }

func (w *rareWarnings) warn(log *slog.Logger, message string, err error) {
	if time.Since(w.last) > time.Minute {
		w.last = time.Now()
		log.Warn(message, "error", err)
	}
}
