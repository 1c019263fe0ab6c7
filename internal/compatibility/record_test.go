package compatibility

import (
	"bytes"
	"compress/gzip"
	"errors"
	"flag"
	"io"
	"net"
	"sync"
	"testing"

	"github.com/mcas-go/mcas/internal/wire"
	mcas "github.com/mcas-go/mcas/sdk/go"
	"github.com/mcas-go/mcas/sdk/go/tensor"
	"github.com/mcas-go/mcas/sdk/go/versioning"
)

var writeConversation = flag.String("write-conversation", "", "record the current client in this new gzip file")

// recorder stands between a client and a server, and passes on one request at a time.
type recorder struct {
	server string
	lock   sync.Mutex
	record []byte
}

func (r *recorder) relay(client net.Conn) error {
	defer client.Close()
	server, err := net.Dial("tcp", r.server)
	if err != nil {
		return err
	}
	defer server.Close()
	err = errors.Join(errorOf(io.CopyN(server, client, wire.PreambleSize)), errorOf(io.CopyN(client, server, wire.PreambleSize)))
	for err == nil {
		var request []byte
		if _, request, err = readRequest(client); err == nil {
			err = r.pass(request, server, client)
		}
	}
	return err
}

func (r *recorder) pass(request []byte, server, client net.Conn) error {
	r.lock.Lock()
	defer r.lock.Unlock()
	if _, err := server.Write(request); err != nil {
		return err
	}
	_, reply, err := readReply(server)
	r.record = append(append(r.record, request...), reply...)
	return errors.Join(err, errorOf(client.Write(reply)))
}

func TestNewRecordingReplays(t *testing.T) {
	r := &recorder{server: start(t, "").Address(), record: wire.AppendPreamble(nil)}
	listener := get(net.Listen("tcp", "127.0.0.1:0"))(t)
	defer listener.Close()
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			go r.relay(conn) //nolint:errcheck // The client's call fails too.
		}
	}()
	client := connect(t, "tcp://"+listener.Addr().String())
	pool := get(client.CreatePool(ctx, "pool", poolSize, mcas.CreateOnly(), mcas.ExpectedCount(1000)))(t)
	useValues(t, pool)
	usePlugins(t, pool)
	usePools(t, client, pool)
	check(t, client.Close())

	r.lock.Lock()
	defer r.lock.Unlock()
	var zipped bytes.Buffer
	out := gzip.NewWriter(&zipped)
	check(t, errors.Join(errorOf(out.Write(r.record)), out.Close()))
	replay(t, zipped.Bytes())
	keep(t, *writeConversation, zipped.Bytes())
}

func useValues(t testing.TB, pool *mcas.Pool) {
	check(t, pool.PutMany(ctx, []mcas.Item{{Key: ""}, {Key: "a", Value: []byte("value")}, {Key: "b", Value: streamed[1:]}}))
	check(t, pool.PutDirect(ctx, "c", streamed))
	wantError(t, pool.Put(ctx, "a", nil, mcas.DontStomp), mcas.ErrKeyExists)
	check(t, pool.PutDirectOffset(ctx, "c", 3, []byte("range")))
	for _, key := range []string{"", "a", "b", "c"} {
		get(pool.Get(ctx, key))(t)
	}
	check(t, pool.GetDirectOffset(ctx, "c", 1, make([]byte, 10)))
	wantError(t, pool.GetDirectOffset(ctx, "a", 1, make([]byte, 10)), mcas.ErrOutOfBounds)
	wantError(t, errorOf(pool.GetDirect(ctx, "c", make([]byte, 10))), mcas.ErrInsufficientBuffer)
	check(t, get(pool.View(ctx, "c"))(t).Close(ctx))
	get(pool.Stat(ctx, "c"))(t)
	get(pool.Exists(ctx, "a"))(t)
	check(t, pool.Rename(ctx, "a", "d"))
	check(t, pool.Erase(ctx, "b"))
	wantError(t, errorOf(pool.Get(ctx, "b")), mcas.ErrKeyNotFound)
	check(t, pool.Configure(ctx, "AddIndex::VolatileTree"))
	get(pool.Scan(ctx, "prefix:", "c", 1))(t)
	_, _, err := pool.Find(ctx, "regex:[d-f]", 1)
	check(t, err)
}

func usePlugins(t testing.TB, pool *mcas.Pool) {
	check(t, pool.PutTensor(ctx, "tensor", matrix, elements))
	get(pool.StatTensor(ctx, "tensor"))(t)
	wantError(t, pool.GetTensor(ctx, "c", matrix, make([]byte, len(elements))), mcas.ErrTensorMismatch)
	tensors, versions := tensor.New(pool), versioning.New(pool)
	check(t, tensors.AddRows(ctx, "tensor", []int64{1, 0}, matrix, elements))
	check(t, pool.GetTensor(ctx, "tensor", matrix, make([]byte, len(elements))))
	_, _, err := tensors.Gather(ctx, "tensor", []int64{1})
	check(t, errors.Join(err, errorOf(tensors.Sum(ctx, "tensor")), errorOf(tensors.Min(ctx, "tensor")),
		errorOf(tensors.Max(ctx, "tensor")), errorOf(tensors.Mean(ctx, "tensor"))))
	check(t, errors.Join(versions.Put(ctx, "versioned", streamed), versions.Put(ctx, "versioned", elements),
		errorOf(versions.Get(ctx, "versioned", -1)), errorOf(versions.Count(ctx, "versioned")), versions.Erase(ctx, "versioned")))
}

func usePools(t testing.TB, client *mcas.Client, pool *mcas.Pool) {
	check(t, pool.Grow(ctx, 2*poolSize))
	get(pool.Info(ctx))(t)
	wantError(t, errorOf(client.CreatePool(ctx, "pool", poolSize, mcas.CreateOnly())), mcas.ErrPoolExists)
	wantError(t, client.DeletePool(ctx, "pool"), mcas.ErrPoolInUse)
	check(t, pool.Close(ctx))
	pool = get(client.OpenPool(ctx, "pool", mcas.ReadOnly()))(t)
	wantError(t, pool.Erase(ctx, "c"), mcas.ErrReadOnly)
	check(t, pool.Close(ctx))

	cache := get(client.CreatePool(ctx, "cache", poolSize, mcas.Evict()))(t)
	check(t, errors.Join(cache.Put(ctx, "k", elements, mcas.TTL(century)), cache.Pin(ctx, "k"), errorOf(cache.Stat(ctx, "k"))))
	check(t, errors.Join(cache.SetTTL(ctx, "k", 0), cache.Unpin(ctx, "k"), errorOf(cache.Stat(ctx, "k"))))
	get(cache.CountLeading(ctx, []string{"k", "missing"}))(t)

	spread := get(client.CreatePool(ctx, "spread", poolSize, mcas.Partitions(2)))(t)
	fillSpread(t, spread)
	check(t, spread.Close(ctx))
	verifySpread(t, get(client.OpenPool(ctx, "spread"))(t))

	get(client.ListPools(ctx))(t)
	get(client.Statistics(ctx))(t)
	check(t, cache.Close(ctx))
	check(t, client.DeletePool(ctx, "cache"))
	wantError(t, errorOf(client.OpenPool(ctx, "cache")), mcas.ErrPoolNotFound)
}
