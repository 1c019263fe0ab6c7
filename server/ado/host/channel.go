package host

import (
	"os"
	"time"

	"github.com/mcas-go/mcas/internal/clock"
	"github.com/mcas-go/mcas/internal/transport"
	"github.com/mcas-go/mcas/internal/transport/shm"
	"github.com/mcas-go/mcas/internal/wire"
	"github.com/mcas-go/mcas/server/ado/link"
)

// channel is the host's end of the rings. Its calls block. If the shard goes away during a call, nothing can
// come of that call, so the process ends.
type channel struct {
	conn       *shm.Conn
	pacer      transport.Pacer
	announceAt time.Duration
	in         wire.Inbox
	out        []byte
	message    link.Header
	key        []byte // the message's, until the next one
}

// await waits until the rings may allow what is wanted. since is 0 before the first wait.
func (c *channel) await(want transport.Interest, since *time.Duration) {
	now := clock.Now()
	if *since == 0 {
		*since = now
	}
	if now > c.announceAt { // The shard moves this thread if they share a core.
		c.announceAt = now + 100*time.Microsecond
		c.conn.Announce(transport.Situation{Core: transport.Core()})
	}
	if now-*since < c.pacer.AwakeFor(now, false) {
		c.pacer.Yield(now) // The shard or a client may need this core before there is anything to do.
	} else {
		c.conn.Sleep(want, time.Minute, false)
	}
}

func (c *channel) fill(length int) bool {
	for since := time.Duration(0); c.in.Len() < length; {
		n, err := c.in.Fill(c.conn, length)
		if err != nil {
			return false
		}
		if n == 0 {
			c.await(transport.Readable, &since)
		}
	}
	return true
}

// next reads a message up to its payload, and reports whether there was one.
func (c *channel) next() bool {
	if !c.fill(link.HeaderSize) {
		return false
	}
	c.message.Decode(c.in.Bytes())
	length := link.HeaderSize + int(c.message.KeyLen)
	if !c.fill(length) {
		return false
	}
	c.key = append(c.key[:0], c.in.Bytes()[link.HeaderSize:length]...)
	c.in.Discard(length)
	return true
}

// read fills p from the payload.
func (c *channel) read(p []byte) {
	for since := time.Duration(0); len(p) > 0; {
		n, err := c.in.ReadThrough(c.conn, p)
		if err != nil {
			os.Exit(1)
		}
		if p = p[n:]; n == 0 {
			c.await(transport.Readable, &since)
		} else {
			since = 0
		}
	}
}

func (c *channel) payload() []byte {
	payload := make([]byte, c.message.Size)
	c.read(payload)
	return payload
}

func (c *channel) skip(size uint64) {
	var buffer [4096]byte
	for ; size > 0; size -= min(size, uint64(len(buffer))) {
		c.read(buffer[:min(size, uint64(len(buffer)))])
	}
}

// begin starts a message. Its payload follows through write.
func (c *channel) begin(header link.Header, key []byte) { c.out = header.Append(c.out, key) }

func (c *channel) write(p []byte) {
	const gathered = 32 << 10
	if len(c.out)+len(p) > gathered {
		c.flush()
	}
	if len(p) > gathered {
		c.send(p)
	} else {
		c.out = append(c.out, p...)
	}
}

func (c *channel) flush() {
	c.send(c.out)
	c.out = c.out[:0]
}

func (c *channel) send(p []byte) {
	for since := time.Duration(0); len(p) > 0; {
		n, err := c.conn.Write(p)
		if err != nil {
			os.Exit(1)
		}
		if p = p[n:]; n == 0 {
			c.await(transport.Writable, &since)
		} else {
			since = 0
		}
	}
}
