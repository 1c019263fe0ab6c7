package compatibility

import (
	"bytes"
	"compress/gzip"
	_ "embed"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"slices"
	"testing"
	"time"

	"github.com/mcas-go/mcas/internal/personality"
	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/testserver"
	"github.com/mcas-go/mcas/internal/wire"
)

// conversation1 is what the first release's client sent by TCP: a preamble, and then each request with its reply.
//
//go:embed testdata/conversation1.gz
var conversation1 []byte

// readRequest returns a request's header, and all its bytes.
func readRequest(from io.Reader) (request wire.Request, whole []byte, err error) {
	whole, err = readMessage(from, wire.RequestSize, func(header []byte) (uint64, error) {
		err := request.Decode(header)
		return uint64(request.FrameLen()) + request.StreamLen(), err
	})
	return request, whole, err
}

func readReply(from io.Reader) (reply wire.Reply, whole []byte, err error) {
	whole, err = readMessage(from, wire.ReplySize, func(header []byte) (uint64, error) {
		err := reply.Decode(header)
		if reply.Form == wire.FormStreamed {
			return wire.ReplySize + uint64(reply.BodyLen) + reply.Size, err
		}
		return wire.ReplySize + uint64(reply.BodyLen), err
	})
	return reply, whole, err
}

func readMessage(from io.Reader, headerSize int, measure func(header []byte) (uint64, error)) ([]byte, error) {
	header := make([]byte, headerSize)
	if _, err := io.ReadFull(from, header); err != nil {
		return nil, err
	}
	length, err := measure(header)
	if err != nil {
		return nil, err
	}
	rest := make([]byte, length-uint64(headerSize))
	_, err = io.ReadFull(from, rest)
	return append(header, rest...), err
}

func decoded[M any, Pointer interface {
	*M
	wire.Message
}](t testing.TB, body []byte) (message M) {
	check(t, wire.Unmarshal(body, Pointer(&message)))
	return message
}

// gist returns what a client of the first release takes from a reply. It leaves out what differs between two runs
// and what a later release may change: random numbers, times, the use of space, and the words of an error.
func gist(t testing.TB, op wire.Op, reply wire.Reply, body []byte) string {
	start := fmt.Sprint(reply.ID, int(reply.Status), reply.Form, reply.MaybeApplied)
	switch {
	case reply.Status == status.OK && op.IsInvocation():
		return fmt.Sprint(start, gistOfResponses(t, body))
	case reply.Status == status.OK && op.IsControl():
		return fmt.Sprint(start, gistOfControl(t, op, body))
	case reply.Status != status.OK:
		return fmt.Sprint(start, " ", reply.Size)
	case op == wire.OpStat && len(body) > 0:
		info := get(wire.DecodeKeyInfo(body))(t)
		return fmt.Sprint(start, " ", reply.Size, info.WrittenUnixNano > 0, info.ExpiresUnixNano > info.WrittenUnixNano, info.CRC32, info.Pinned)
	}
	return fmt.Sprintf("%s %d %q", start, reply.Size, body)
}

func gistOfControl(t testing.TB, op wire.Op, body []byte) []any {
	pool := func(p wire.PoolInfo) any {
		return []any{p.Name, p.Identity != 0, p.Size, p.Used > 0, p.Count, p.Backend, p.Survives, p.Fault, p.Mapped, p.Evict, p.Backup, p.Part, p.Handles}
	}
	switch op {
	case wire.OpHello:
		w := decoded[wire.Welcome](t, body)
		return []any{w.Session != 0, w.LocalSocket != 0, w.Ticket != "", w.Proof != "", w.Connection}
	case wire.OpOpenPool, wire.OpPoolInfo:
		return []any{pool(decoded[wire.PoolInfo](t, body))}
	case wire.OpListPools, wire.OpLocate:
		list := decoded[wire.PoolList](t, body)
		pools := []string{fmt.Sprint(list.Shard != 0)}
		for _, p := range list.Pools {
			pools = append(pools, fmt.Sprint(pool(p)))
		}
		return []any{slices.Sorted(slices.Values(pools))}
	case wire.OpSearch:
		m := decoded[wire.Matches](t, body)
		return []any{m.Keys, m.Position, m.More, m.Next}
	case wire.OpStatistics:
		counters := decoded[wire.Statistics](t, body).Counters
		return []any{counters[slices.IndexFunc(counters, func(c wire.Counter) bool { return c.Name == "op_put_count" })]}
	}
	return []any{body}
}

func gistOfResponses(t testing.TB, rest []byte) (responses []any) {
	for len(rest) > 0 {
		layer, data, others, err := wire.CutResponse(rest)
		check(t, err)
		var response any = string(data)
		if personality.Versioning.Owns(data) {
			var m personality.VersioningReply
			check(t, m.Unmarshal(data))
			response = []any{m.Count, m.WrittenNS > 0}
		} else if personality.Tensor.Owns(data) {
			var m personality.TensorReply
			check(t, m.Unmarshal(data))
			response = []any{m.Kind, m.Bits, m.Rows}
		}
		responses, rest = append(responses, layer, response), others
	}
	return responses
}

// dial accepts only its own preamble in return, as that client does.
func dial(t testing.TB, address string, preamble []byte) net.Conn {
	conn, answer := get(net.Dial("tcp", address))(t), make([]byte, len(preamble))
	t.Cleanup(func() { _ = conn.Close() })
	check(t, conn.SetDeadline(time.Now().Add(testserver.Scale(time.Minute))))
	get(conn.Write(preamble))(t)
	get(io.ReadFull(conn, answer))(t)
	wantEqual(t, string(answer), string(preamble))
	return conn
}

func TestClientOfTheFirstReleaseIsStillServed(t *testing.T) { replay(t, conversation1) }

func replay(t testing.TB, zipped []byte) {
	recording := bytes.NewBuffer(get(io.ReadAll(get(gzip.NewReader(bytes.NewReader(zipped)))(t)))(t))
	server, preamble := start(t, ""), recording.Next(wire.PreambleSize)
	session := func(welcome []byte) []byte {
		return binary.LittleEndian.AppendUint64(nil, decoded[wire.Welcome](t, welcome[wire.ReplySize:]).Session)
	}
	var conn net.Conn
	var oldSession, newSession []byte
	for count := 1; count == 1 || recording.Len() > 0; count++ {
		request, sent, err := readRequest(recording)
		check(t, err)
		if request.Op == wire.OpHello {
			conn, sent = dial(t, server.Address(), preamble), bytes.Replace(sent, oldSession, newSession, 1)
		}
		get(conn.Write(sent))(t)
		oldReply, oldBytes, err := readReply(recording)
		check(t, err)
		newReply, newBytes, err := readReply(conn)
		if check(t, err); request.Op == wire.OpHello {
			oldSession, newSession = session(oldBytes), session(newBytes)
		}
		got, want := gist(t, request.Op, newReply, newBytes[wire.ReplySize:]), gist(t, request.Op, oldReply, oldBytes[wire.ReplySize:])
		if got != want {
			t.Fatalf("request %d, %+v, gets\n%.300s, and got\n%.300s\nIts reply is %.300q", count, request, got, want, newBytes)
		}
	}
}
