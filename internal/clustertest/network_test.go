//go:build cluster

package clustertest

import (
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
)

// network is a bridge. The test's clients are on it, at clientIP.
type network struct {
	t        *testing.T
	number   int32
	machines int
	clientIP string
}

var networks atomic.Int32

func newNetwork(t *testing.T) *network {
	n := &network{t: t, number: networks.Add(1)}
	n.clientIP = n.ip(1)
	run(t, fmt.Sprintf("link set lo up\nlink add name %[1]s type bridge\naddress add %s/24 dev %[1]s\nlink set %[1]s up",
		n.bridge(), n.clientIP), "ip", "-batch", "-")
	return n
}

func (n *network) bridge() string     { return fmt.Sprint("bridge", n.number) }
func (n *network) ip(host int) string { return fmt.Sprintf("10.%d.0.%d", n.number, host) }

// machine is a network namespace on the bridge. It outlasts the programs that run in it.
type machine struct {
	t      *testing.T
	ip     string
	holder int
}

func (n *network) newMachine() *machine {
	holder := exec.Command("sleep", "infinity")
	holder.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET}
	start(n.t, holder)
	n.machines++
	m := &machine{t: n.t, ip: n.ip(1 + n.machines), holder: holder.Process.Pid}
	// A bridge takes the lowest address of its ports, and a change would stall the clients' connections.
	run(n.t, fmt.Sprintf("link add name %[1]s address fe:00:00:00:00:%02[2]x type veth peer name eth0 netns %[3]d\nlink set %[1]s master %[4]s up",
		fmt.Sprintf("port%d-%d", n.number, n.machines), n.machines, m.holder, n.bridge()), "ip", "-batch", "-")
	run(n.t, fmt.Sprintf("link set lo up\naddress add %s/24 dev eth0\nlink set eth0 up", m.ip), m.command("ip", "-batch", "-")...)
	return m
}

// command returns what runs a program on the machine.
func (m *machine) command(program ...string) []string {
	return append([]string{"nsenter", fmt.Sprintf("--net=/proc/%d/ns/net", m.holder)}, program...)
}

// cutFrom silently drops all packets between the machine and those addresses, until heal.
func (m *machine) cutFrom(ips ...string) {
	m.t.Logf("%s: cutting %s from %v", now(), m.ip, ips)
	run(m.t, fmt.Sprintf(`table ip cut {
		chain in { type filter hook input priority 0; ip saddr { %[1]s } drop; }
		chain out { type filter hook output priority 0; ip daddr { %[1]s } drop; }
	}`, strings.Join(ips, ", ")), m.command("nft", "-f", "-")...)
}

func (m *machine) heal() {
	m.t.Logf("%s: healing %s", now(), m.ip)
	run(m.t, "", m.command("nft", "delete", "table", "ip", "cut")...)
}

// receivedBytes counts all that has come to the machine over the bridge.
func (m *machine) receivedBytes() int {
	table, err := os.ReadFile(fmt.Sprintf("/proc/%d/net/dev", m.holder))
	check(m.t, err)
	_, counters, _ := strings.Cut(string(table), "eth0:")
	bytes, err := strconv.Atoi(strings.Fields(counters)[0])
	check(m.t, err)
	return bytes
}
