package securitytest

import (
	"bytes"
	"crypto/tls"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/testserver"
	"github.com/mcas-go/mcas/internal/transport"
	"github.com/mcas-go/mcas/internal/transport/shm"
	"github.com/mcas-go/mcas/internal/wire"
	mcas "github.com/mcas-go/mcas/sdk/go"
	"github.com/mcas-go/mcas/server/store/storetest"
)

func twoIdentities(t *testing.T) object {
	return object{"security": object{"identities": []object{
		identity(t, "root", object{"*": allRights}), identity(t, "blind", object{"*": []string{"write"}}),
	}}}
}

func TestWaysToProveAnIdentity(t *testing.T) {
	r := start(t, true, twoIdentities(t), nil)
	stranger := testserver.NewAuthority(t)
	certified := func(by *testserver.Authority, name string) mcas.Credentials {
		certificate, key := by.Issue(name)
		return mcas.Credentials{CAFile: r.authority.CAFile, CertFile: certificate, KeyFile: key}
	}
	for _, transport := range testserver.Transports() {
		must(must(r.try(transport, certified(r.authority, "root"))).Statistics(ctx))
		for text, credentials := range map[string]mcas.Credentials{
			"requires TLS":             {Token: tokenOf("root")},
			"needs a token":            {CAFile: r.authority.CAFile},
			"does not know this token": r.credentials("nobody"),
			`no identity "nobody"`:     certified(r.authority, "nobody"),
			"refused this client's":    certified(stranger, "root"),
			"unknown authority":        {Token: tokenOf("root"), CAFile: stranger.CAFile},
			"elsewhere":                {Token: tokenOf("root"), CAFile: r.authority.CAFile, ServerName: "elsewhere"},
		} {
			wantError(t, failure(r.try(transport, credentials)), mcas.ErrUnauthenticated, text)
		}
	}
	old := &tls.Config{MaxVersion: tls.VersionTLS12, InsecureSkipVerify: true}
	if _, err := tls.Dial("tcp", r.Address(), old); err == nil || !strings.Contains(err.Error(), "protocol version") {
		t.Fatalf("TLS 1.2 gave %v", err)
	}
	if text := fmt.Sprintf("%v %+[1]v %#[1]v %s %+v %v", r.credentials("root"), must(json.Marshal(r.credentials("root"))), r.connect("tcp", "root"),
		failure(r.try("tcp", mcas.Credentials{TokenFile: tokenOf("root")}))); strings.Contains(text, tokenOf("")) {
		t.Fatal(text)
	}
}

func TestTheOriginalsModeRequiresACertificate(t *testing.T) {
	r := start(t, true, object{"security": object{}}, object{"security_mode": "tls:auth", "security_port": 11912})
	credentials := mcas.Credentials{CAFile: r.authority.CAFile}
	wantError(t, failure(r.try("tcp", credentials)), mcas.ErrUnauthenticated, "certificate")
	credentials.CertFile, credentials.KeyFile = r.authority.Issue("anybody")
	must(must(r.try("tcp", credentials)).CreatePool(ctx, "pool", unit))
}

func TestAClientThatWantsTLSNeverDoesWithout(t *testing.T) {
	r := start(t, false, twoIdentities(t), nil)
	wantError(t, failure(r.try("tcp", mcas.Credentials{Token: tokenOf("root"), TLS: true})), mcas.ErrUnauthenticated, "does not use TLS")
	wantError(t, failure(r.try("tcp", mcas.Credentials{CAFile: "/nonexistent"})), mcas.ErrInvalid, "CA file")
	t.Setenv("MCAS_TOKEN", tokenOf("root"))
	client := must(mcas.Connect(ctx, r.Address()))
	defer client.Close()
	must(client.Statistics(ctx))
}

// tap relays connections to address, and keeps what passes.
type tap struct {
	lock sync.Mutex
	seen bytes.Buffer
}

func (t *tap) Write(p []byte) (int, error) {
	t.lock.Lock()
	defer t.lock.Unlock()
	return t.seen.Write(p)
}

func (t *tap) relay(listener net.Listener, address string) {
	for {
		client, err := listener.Accept()
		if err != nil {
			return
		}
		server := must(net.Dial("tcp", address))
		for to, from := range map[net.Conn]net.Conn{client: server, server: client} {
			go func() {
				defer to.Close()
				_, _ = io.Copy(io.MultiWriter(t, to), from)
			}()
		}
	}
}

func TestTLSHidesValuesOfEverySizeAndOutlastsARestart(t *testing.T) {
	r := start(t, true, twoIdentities(t), object{"default_backend": "hstore", "durability": "process", "dax_config": []object{{"path": testserver.Folder(t)}}})
	listener, wiretap := must(net.Listen("tcp", "127.0.0.1:0")), new(tap)
	defer listener.Close()
	go wiretap.relay(listener, r.Address())
	tapped := must(mcas.Connect(ctx, "tcp://"+listener.Addr().String(), mcas.WithCredentials(r.credentials("root"))))
	const marker = "a marker in every value"
	var items []mcas.Item
	for i, size := range []int{0, 100, 16 << 10, 70_000, 5 << 20, 3, 200_000} {
		items = append(items, mcas.Item{Key: fmt.Sprint(i), Value: append(storetest.Bytes(1, size), marker...)})
	}
	check(t, must(tapped.CreatePool(ctx, "pool", unit)).PutMany(ctx, items))
	check(t, tapped.Close())
	wiretap.lock.Lock()
	if seen := wiretap.seen.Bytes(); len(seen) < 5<<20 || bytes.Contains(seen, []byte(marker)) || bytes.Contains(seen, []byte(tokenOf(""))) {
		t.Errorf("of %d bytes on the wire, some were in the clear", len(seen))
	}
	wiretap.lock.Unlock()

	pool := must(r.connect("tcp", "root").OpenPool(ctx, "pool"))
	r.Restart()
	got := make([]mcas.Item, 3*len(items))
	for i := range got {
		got[i].Key = items[i%len(items)].Key
	}
	check(t, pool.GetMany(ctx, got))
	for i, item := range got {
		if !bytes.Equal(item.Value, items[i%len(items)].Value) {
			t.Fatalf("key %s came back changed: %v", item.Key, item.Err)
		}
	}
}

func hello(raw *testserver.Raw, message wire.Hello) (welcome wire.Welcome, _ status.Code) {
	raw.Send(wire.AppendPreamble(nil))
	reply, body := raw.Call(wire.Request{Op: wire.OpHello, TimeoutMS: 30_000}, "", wire.Marshal(&message))
	if reply.Status == status.OK {
		_ = wire.Unmarshal(body, &welcome)
	}
	return welcome, reply.Status
}

func TestASessionCannotBeBorrowed(t *testing.T) {
	r := start(t, false, twoIdentities(t), nil)
	welcome, _ := hello(testserver.DialRaw(t, r.Address()), wire.Hello{Token: tokenOf("root"), User: uint32(os.Geteuid())})
	others, _ := hello(testserver.DialRaw(t, r.Address()), wire.Hello{Token: tokenOf("root"), User: uint32(os.Geteuid() + 1)})
	for _, message := range []wire.Hello{{Session: welcome.Session}, {Ticket: welcome.Ticket}, {Session: welcome.Session, Token: tokenOf("blind")}} {
		if _, code := hello(testserver.DialRaw(t, r.Address()), message); code != status.Unauthenticated {
			t.Errorf("a hello without the session's token gave %v", code)
		}
	}
	for message, want := range map[wire.Hello]status.Code{
		{}: status.Disconnected, {Session: welcome.Session}: status.Disconnected, {Ticket: welcome.Ticket}: status.OK,
		{Ticket: others.Ticket}: status.Unauthenticated,
	} {
		conn := must(shm.Dial(welcome.LocalSocket))
		defer conn.Close()
		transport.Await(conn.Descriptor(), transport.Readable, time.Minute)
		check(t, conn.Connected())
		must(conn.Write(append(wire.AppendPreamble(nil), testserver.Frame(wire.Request{Op: wire.OpHello, ID: 1}, "", wire.Marshal(&message))...)))
		var answer []byte
		testserver.Eventually(t, "the shard answers", func() bool {
			var piece [64]byte
			n, _ := conn.Read(piece[:])
			answer = append(answer, piece[:n]...)
			return len(answer) >= wire.PreambleSize+wire.ReplySize
		})
		var reply wire.Reply
		if check(t, reply.Decode(answer[wire.PreambleSize:])); reply.Status != want {
			t.Errorf("a hello through shared memory gave %v instead of %v", reply.Status, want)
		}
	}
}

func TestOnlyAReaderIsGivenThePoolsMemory(t *testing.T) {
	r := start(t, false, twoIdentities(t), nil)
	must(r.connect("tcp", "root").CreatePool(ctx, "pool", unit))
	descriptors := func() (count int) {
		for _, entry := range must(os.ReadDir("/proc/self/fd")) {
			if path, _ := os.Readlink("/proc/self/fd/" + entry.Name()); strings.Contains(path, "mcas-pool") {
				count++
			}
		}
		return count
	}
	for name, want := range map[string]int{"blind": 0, "root": 1} {
		before := descriptors()
		if must(r.connect("shm", name).OpenPool(ctx, "pool")); descriptors()-before != want {
			t.Errorf("%s got %d descriptors of the pool", name, descriptors()-before)
		}
	}
}
