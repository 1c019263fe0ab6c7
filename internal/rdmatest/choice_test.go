//go:build guest

package rdmatest

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/mcas-go/mcas/internal/testserver"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

func TestPlainAddressTakesTheBestTransport(t *testing.T) {
	r := connectRig(t, testserver.Start(t, inMemory), "")
	equal(r, "transport on the same host", r.client.Transport(), "shm")
	moved := r.waysOf(func() { r.play("sandboxed", r.server.Address()).says("done by rdma <nil>") })
	equal(r, "ways", moved, ways{pinned: 2 * mib})
}

// names returns those of the network interface and the RDMA device that have the tests' address.
func (r *rig) names() (netdev, device string) {
	interfaces, err := net.Interfaces()
	r.ok(err)
	for _, candidate := range interfaces {
		addresses, _ := candidate.Addrs()
		for _, address := range addresses {
			if strings.HasPrefix(address.String(), testserver.Host()+"/") {
				netdev = candidate.Name
			}
		}
	}
	folders, _ := filepath.Glob("/sys/class/infiniband/*")
	for _, folder := range folders {
		parent, _ := os.ReadFile(folder + "/parent")
		if _, err := os.Stat(folder + "/device/net/" + netdev); err == nil || strings.TrimSpace(string(parent)) == netdev {
			return netdev, filepath.Base(folder)
		}
	}
	r.Fatalf("no RDMA device has %s", testserver.Host())
	return "", ""
}

func configuration(top, shard string) string {
	return fmt.Sprintf(`{%s "shards": [{"port": 0, "default_backend": "mapstore", %s}]}`, top, shard)
}

func TestConfigurationChoosesRDMA(t *testing.T) {
	netdev, device := (&rig{T: t}).names()
	address := fmt.Sprintf(`"addr": %q`, testserver.Host())
	for name, config := range map[string]string{
		"net is a device":     configuration("", fmt.Sprintf(`"net": %q`, device)),
		"net is an interface": configuration("", fmt.Sprintf(`"net": %q`, netdev)),
		"verbs":               configuration(`"net_providers": "verbs",`, address),
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, testserver.Options{Config: config})
			equal(r, "ways", r.waysOf(func() { r.roundTrip("k", mib) }), ways{pinned: 2 * mib})
		})
	}
	t.Run("sockets", func(t *testing.T) {
		r := connectRig(t, testserver.Start(t, testserver.Options{Config: configuration(`"net_providers": "sockets",`, address)}), "")
		r.fails(errOf(mcas.Connect(ctx, r.address())), mcas.ErrNotSupported, "does not offer RDMA")
		r.play("sandboxed", r.server.Address()).says("done by tcp <nil>")
	})
	t.Run("verbs where no device has the address", func(t *testing.T) {
		r := &rig{T: t}
		config := configuration(`"net_providers": "verbs",`, `"addr": "127.0.0.1"`)
		output, err := exec.Command("timeout", "60", testserver.Binary(t), "serve", "--config", config).CombinedOutput()
		r.mentions(fmt.Sprint(string(output), err), "no RDMA device takes the address 127.0.0.1", "exit status 1")
	})
}

func TestDoctorForetellsTheWay(t *testing.T) {
	_, device := (&rig{T: t}).names()
	onEachMedium(t, func(t *testing.T, options testserver.Options) {
		r := newRig(t, options)
		arguments := []string{"doctor", "--server", r.server.Address()}
		if options.Data != "" {
			arguments = append(arguments, "--data", options.Data)
		}
		output, err := exec.Command(testserver.Binary(t), arguments...).CombinedOutput()
		report := strings.Join(strings.Fields(string(output)), " ")
		r.mentions(report, device+" port", "ACTIVE", testserver.Host(), "rdma-core loaded", "rdma:// works", "will use shm")
		r.ok(err)
		if options.Data != "" {
			way, moved := "staging", r.waysOf(func() { r.roundTrip("k", mib) })
			if moved.pinned > 0 {
				way = "pinned"
			} else if moved.onDemand > 0 {
				way = "on-demand"
			}
			r.mentions(report, "medium "+r.info().Medium, "by RDMA "+way)
		}
		if medium := r.info().Medium; medium == "devdax" {
			r.mentions(report, fmt.Sprintf("device %q", options.Data))
		} else if medium == "fsdax" {
			r.mentions(report, `mount "`)
		}
	})
}
