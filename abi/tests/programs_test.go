package tests

import (
	"bufio"
	"io"
	"net"
	"os"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/mcas-go/mcas/internal/testserver"
)

// runCases runs each case of a program on each transport, with a new server.
func runCases(t *testing.T, program string, transports ...string) {
	names := strings.Fields(output(t, command(t, program)))
	if len(names) == 0 {
		t.Fatal("the program has no cases")
	}
	for _, name := range names {
		for _, transport := range transports {
			t.Run(name+"/"+transport, func(t *testing.T) {
				server := testserver.Start(t, testserver.Options{})
				if text := output(t, command(t, program, name, transport+"://"+server.Address())); text != "" {
					t.Errorf("the library must print nothing, but this came out:\n%s", text)
				}
			})
		}
	}
}

func TestCalls(t *testing.T)   { runCases(t, compile(t, testSource("calls")), "shm", "tcp") }
func TestMisuse(t *testing.T)  { runCases(t, compile(t, testSource("misuse")), "shm") }
func TestThreads(t *testing.T) { runCases(t, compile(t, testSource("threads")), "shm", "tcp") }
func TestAsync(t *testing.T)   { runCases(t, compile(t, testSource("async")), "shm", "tcp") }
func TestHost(t *testing.T)    { runCases(t, compile(t, testSource("host")), "shm", "tcp") }

func TestCachePools(t *testing.T) {
	runCases(t, compile(t, testSource("cache"), sanitizers...), "shm", "tcp")
}

func TestSpreadPools(t *testing.T) {
	program := compile(t, testSource("spread"))
	for _, name := range strings.Fields(output(t, command(t, program))) {
		t.Run(name, func(t *testing.T) {
			var last *testserver.Server
			var addresses []string
			for _, transport := range []string{"", "shm://", "tcp://"} {
				last = testserver.Start(t, testserver.Options{Durability: "process"})
				addresses = append(addresses, transport+last.Address())
			}
			converse(t, program, name, strings.Join(addresses, ","), map[string]func(){"kill": last.Kill})
		})
	}
}

func TestForkLinked(t *testing.T) { runCases(t, compile(t, testSource("fork")), "shm") }

func TestForkAfterDlopen(t *testing.T) {
	runCases(t, compile(t, testSource("fork"), "-DDLOPEN"), "shm", "tcp")
}

// echoServer has three layers of plugins: echo.c, passthru and echo.c again.
func echoServer(t *testing.T) *testserver.Server {
	plugin := compile(t, testSource("echo"), "-shared", "-fPIC")
	if err := os.Rename(plugin, plugin+".so"); err != nil {
		t.Fatal(err)
	}
	return testserver.Start(t, testserver.Options{Durability: "process", Flags: []string{"--ado", plugin + ".so,passthru," + plugin + ".so"}})
}

func TestInvocations(t *testing.T) {
	program := compile(t, testSource("invoke"), sanitizers...)
	for _, name := range strings.Fields(output(t, command(t, program))) {
		t.Run(name, func(t *testing.T) { output(t, command(t, program, name, echoServer(t).Address())) })
	}
}

func collections(t *testing.T, name string) int {
	server := testserver.Start(t, testserver.Options{Durability: "process"})
	cmd := command(t, compile(t, testSource("garbage")), name, server.Address())
	cmd.Env = append(cmd.Env, "GODEBUG=gctrace=1")
	return len(matches(`(?m)^(gc) \d+ @`, output(t, cmd)))
}

func TestSmallCallsMakeNoGarbage(t *testing.T) {
	if n := collections(t, "small_calls"); n != 0 {
		t.Errorf("there were %d garbage collections", n)
	}
}

// The fork tests would prove little if their children never collected garbage.
func TestChildrenCollectGarbage(t *testing.T) {
	if n := collections(t, "in_a_child"); n < 2 {
		t.Errorf("there were %d garbage collections", n)
	}
}

// converse runs a case of a program, and brings about each event that it asks for.
func converse(t *testing.T, program, name, address string, events map[string]func()) {
	cmd := command(t, program, name, address)
	var complaints strings.Builder
	cmd.Stderr = &complaints
	answers, _ := cmd.StdinPipe()
	requests, _ := cmd.StdoutPipe()
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	for scanner := bufio.NewScanner(requests); scanner.Scan(); {
		events[scanner.Text()]()
		_, _ = io.WriteString(answers, "\n") // Wait reports a program that has died.
	}
	if err := cmd.Wait(); err != nil || complaints.Len() > 0 {
		t.Fatalf("%v\n%s", err, &complaints)
	}
}

func TestWaits(t *testing.T) {
	program := compile(t, testSource("waits"))
	for _, name := range strings.Fields(output(t, command(t, program))) {
		for _, transport := range []string{"shm", "tcp"} {
			t.Run(name+"/"+transport, func(t *testing.T) {
				t.Parallel()
				server := testserver.Start(t, testserver.Options{})
				converse(t, program, name, transport+"://"+server.Address(),
					map[string]func(){"pause": server.Pause, "resume": server.Resume, "kill": server.Kill})
			})
		}
	}
}

func TestHandlesOutlastARestart(t *testing.T) {
	server := testserver.Start(t, testserver.Options{})
	converse(t, compile(t, testSource("outage")), "restart", server.Address(), map[string]func(){"kill": server.Kill, "restart": server.Restart})
}

func TestAVerifiedReadFindsDamage(t *testing.T) {
	server := testserver.Start(t, testserver.Options{Durability: "process"})
	flip := func() { server.FlipBit([]byte(strings.Repeat("v", 100_000))) }
	converse(t, compile(t, testSource("outage")), "damage", server.Address(), map[string]func(){"flip": flip})
}

func TestAnUnansweredWriteMayHaveBeenApplied(t *testing.T) {
	server := testserver.Start(t, testserver.Options{})
	var silent atomic.Bool
	converse(t, compile(t, testSource("outage")), "silence", "tcp://"+relay(t, server.Address(), &silent),
		map[string]func(){"silence": func() { silent.Store(true) }})
}

// relay returns an address that leads to target, but drops the replies once silent is set.
func relay(t *testing.T, target string, silent *atomic.Bool) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { listener.Close() })
	go func() {
		for client, err := listener.Accept(); err == nil; client, err = listener.Accept() {
			go forward(client, target, silent)
		}
	}()
	return listener.Addr().String()
}

func forward(client net.Conn, target string, silent *atomic.Bool) {
	defer client.Close()
	server, err := net.Dial("tcp", target)
	if err != nil {
		return
	}
	go func() {
		defer server.Close()
		_, _ = io.Copy(server, client)
	}()
	buffer := make([]byte, 4096)
	for n, err := server.Read(buffer); err == nil; n, err = server.Read(buffer) {
		if !silent.Load() {
			_, _ = client.Write(buffer[:n])
		}
	}
}
