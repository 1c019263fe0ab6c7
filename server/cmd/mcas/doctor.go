package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"net"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/internal/gpu"
	"github.com/mcas-go/mcas/internal/transport/verbs"
	mcas "github.com/mcas-go/mcas/sdk/go"
	"github.com/mcas-go/mcas/server/config"
	"github.com/mcas-go/mcas/server/heap"
	"github.com/mcas-go/mcas/server/pmem"
)

func newDoctorCommand() *cobra.Command {
	var data, server string
	cmd := &cobra.Command{
		Use:     "doctor",
		Short:   "Report which fast paths this machine has, and how to get the others",
		Long:    "Report on RDMA, persistent and ordinary memory, GPUs and the plugins' sandbox. It changes nothing.",
		Example: "  mcas doctor\n  mcas doctor --data /var/lib/mcas --server 127.0.0.1:11911 --json",
		Args:    arguments(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			for name, value := range map[string]string{"data": data, "server": server} {
				if cmd.Flags().Changed(name) && value == "" {
					return usageErrorf("--%s: the value is empty", name)
				}
			}
			credentials, err := credentialsOf(cmd)
			if err != nil {
				return err
			}
			d := examine(surveyMachine())
			var dataErr, serverErr error
			if data != "" {
				dataErr = d.data(data)
			}
			if server != "" {
				serverErr = d.server(server, credentials)
			}
			if wantsJSON(cmd) {
				err = printJSON(cmd.OutOrStdout(), object{"facts": d.facts, "advice": d.advice})
			} else {
				_, err = io.WriteString(cmd.OutOrStdout(), d.String())
			}
			return errors.Join(dataErr, serverErr, err)
		},
	}
	cmd.Flags().StringVar(&data, "data", "", "also say how pools in `DIR`, or on a DAX device, would be served")
	cmd.Flags().StringVar(&server, "server", os.Getenv(serverVariable), "also try each transport to the shard at `HOST:PORT` (or set "+serverVariable+")")
	addCredentialFlags(addJSONFlag(cmd))
	return cmd
}

// diagnosis is a report in the making.
type diagnosis struct {
	*survey
	text   strings.Builder
	title  string // of the current section
	facts  []object
	advice []string
}

func examine(s *survey) *diagnosis {
	d := &diagnosis{survey: s, advice: []string{}}
	d.rdma()
	d.persistentMemory()
	d.ordinaryMemory()
	d.gpus()
	d.plugins()
	d.paths()
	return d
}

func (d *diagnosis) section(title string) {
	d.title = title
	d.text.WriteString("\n" + title + "\n")
}

func (d *diagnosis) fact(name, format string, args ...any) {
	value := fmt.Sprintf(format, args...)
	d.facts = append(d.facts, object{"section": d.title, "name": name, "value": value})
	fmt.Fprintf(&d.text, "  %-18s %s\n", name, printable(value))
}

func (d *diagnosis) advise(format string, args ...any) {
	if advice := fmt.Sprintf(format, args...); !slices.Contains(d.advice, advice) {
		d.advice = append(d.advice, advice)
	}
}

func (d *diagnosis) String() string {
	report := strings.TrimPrefix(d.text.String(), "\n")
	if len(d.advice) > 0 {
		report += "\nTo get faster paths\n  - " + strings.Join(d.advice, "\n  - ") + "\n"
	}
	return report
}

func (d *diagnosis) plugins() {
	d.section("Plugins")
	if len(d.sandboxLacks) == 0 {
		d.fact("sandbox", "complete")
	}
	for _, lack := range d.sandboxLacks {
		d.fact("sandbox", "%s", lack)
	}
}

func (d *diagnosis) rdma() {
	d.section("RDMA")
	if d.loadErr != nil {
		d.fact("rdma-core", "%v", d.loadErr)
	} else {
		d.fact("rdma-core", "loaded")
	}
	for _, port := range d.ports {
		d.port(port)
	}
	if len(d.ports) == 0 {
		d.fact("devices", "none")
		d.advise("RDMA between hosts needs an InfiniBand or RoCE card, with its driver loaded.")
	} else if d.cardsErr != nil {
		d.fact("devices", "%v", d.cardsErr)
	}
	limit := either(d.memlock == unix.RLIM_INFINITY, "unlimited", formatSize(int64(d.memlock)))
	if d.mayLockAll && d.memlock != unix.RLIM_INFINITY {
		limit += ", which CAP_IPC_LOCK lifts"
	}
	if d.fact("memlock limit", "%s", limit); !d.mayLockAll && len(d.ports) > 0 {
		d.advise("Pools and registered buffers count in full against the memlock limit. Lift it with `ulimit -l unlimited`, or LimitMEMLOCK=infinity under systemd.")
	}
}

func (d *diagnosis) port(port rdmaPort) {
	facts := []string{port.state, port.link, cmp.Or(strings.Join(port.addresses, " "), "no IP address")}
	switch i := slices.IndexFunc(d.cards, func(card verbs.Card) bool { return card.Name == port.device }); {
	case i < 0:
		facts = append(facts, "cannot be opened")
		d.advise("Install rdma-core with its providers, load the module rdma_ucm, and let this user open /dev/infiniband/*.")
	case d.cards[i].IWARP:
		facts = append(facts, "iWARP, which is not supported")
	default:
		facts = append(facts, either(d.cards[i].OnDemand, "on-demand paging", "no on-demand paging"))
	}
	name := port.device + " port " + port.number
	if d.fact(name, "%s", strings.Join(facts, ", ")); port.state != "ACTIVE" {
		d.advise("Bring up %s: check its cable and its interface%s.", name, either(port.link == "InfiniBand", ", and that a subnet manager runs", ""))
	} else if len(port.addresses) == 0 {
		d.advise("Give the interface of %s an IP address.", name)
	}
}

func (d *diagnosis) persistentMemory() {
	const volatileNote = ", volatile: it is in no persistent NVDIMM region"
	d.section("Persistent memory")
	for _, device := range d.daxDevices {
		d.fact("DAX device", "%q, %s%s", device.path, formatSize(device.size), either(device.persistent, "", volatileNote))
		if device.alignment > pmem.DeviceAlignment {
			d.advise("%q is aligned to %s, and needs 2 MiB. Remaking it with `ndctl create-namespace -m devdax -a 2M` erases it.", device.path, formatSize(device.alignment))
		}
	}
	for _, mount := range d.daxMounts {
		d.fact("DAX mount", "%q%s%s", mount.path, either(mount.always, "", ", for folders marked with `chattr +x`"), either(mount.persistent, "", volatileNote))
	}
	if len(d.daxDevices)+len(d.daxMounts) == 0 {
		d.fact("DAX", "no device or mount")
		d.advise("On persistent memory a write needs no disk sync. Use `ndctl create-namespace -m devdax -a 2M`, or mount with `-o dax`.")
	}
	d.fact("flush instruction", "%s", pmem.FlushInstruction())
}

func (d *diagnosis) ordinaryMemory() {
	d.section("Memory")
	room := formatSize(int64(min(d.memory.Free, math.MaxInt64)))
	if d.memory.Limit != 0 {
		room += ", below this cgroup's limit of " + formatSize(int64(d.memory.Limit))
	}
	d.fact("mapstore and tmpfs", "room for %s", room)
}

func (d *diagnosis) gpus() {
	d.section("GPU")
	if d.gpu.Err != nil {
		d.fact("CUDA", "not usable: %v", d.gpu.Err)
	} else {
		d.fact("CUDA", "%s", d.gpu.Version)
	}
	for i, device := range d.gpu.Devices {
		d.fact(fmt.Sprint("GPU ", i), "%q, dma-buf %s, GPUDirect RDMA %s", device.Name, either(device.DMABuf, "yes", "no"), either(device.GPUDirect, "yes", "no"))
	}
	d.fact("nvidia_peermem", "%s", either(d.gpu.Peermem, "loaded", "not loaded"))
}

func (d *diagnosis) paths() {
	d.section("Paths")
	d.fact("same host", "shared memory")
	_, address, hasRDMA := d.usableCard()
	if hasRDMA {
		d.fact("other hosts", "RDMA with `mcas serve --listen %s`; TCP where an end lacks it", net.JoinHostPort(address, strconv.Itoa(config.DefaultPort)))
	} else {
		d.fact("other hosts", "TCP")
	}
	for i, device := range d.gpu.Devices {
		d.fact(fmt.Sprint("GPU ", i), "%s", d.routeTo(device, hasRDMA))
	}
}

func (d *diagnosis) routeTo(device gpu.Device, hasRDMA bool) string {
	switch {
	case !hasRDMA:
	case device.DMABuf:
		return "dma-buf over RDMA, if the card takes it; else " + either(device.GPUDirect && d.gpu.Peermem, "peermem", "copy")
	case device.GPUDirect && d.gpu.Peermem:
		return "peermem over RDMA; else copy"
	case device.GPUDirect:
		d.advise("For RDMA into GPU memory, use NVIDIA's open kernel modules, which export dma-bufs, or run `modprobe nvidia_peermem`.")
	}
	return "copy, through host memory"
}

func (d *diagnosis) data(path string) error {
	found, err := d.storageAt(path)
	if err != nil {
		return err
	}
	d.section(fmt.Sprintf("Pools in %q", path))
	d.fact("medium", "%s", found.medium)
	d.fact("a write survives", "%s", either(pmem.Survives(found.medium, found.persistent, true) == "power", "a power loss", "a killed server, but no reboot"))
	if found.localLockOption != "" {
		d.fact("locks", "kept to this host by the mount option %s, so a server on another host would not be refused", found.localLockOption)
	}
	d.fact("by RDMA", "%s", d.wayTo(found.medium))
	return nil
}

func (d *diagnosis) wayTo(medium pmem.Medium) string {
	card, _, hasRDMA := d.usableCard()
	unpinned := either(card.OnDemand, "on-demand paging, with no copy", "staging buffers, with one copy on the server")
	switch {
	case !hasRDMA:
		return "not at all"
	case medium == pmem.OrdinaryFile || medium == pmem.FSDAX:
		d.advise("RDMA can pin pools on device DAX, on tmpfs and in mapstore, but not those in a file system on a disk or with DAX.")
		return unpinned
	case d.mayLockAll:
		return "pinned, with no copy"
	case d.memlock <= heap.RegionUnit:
		return unpinned
	}
	return "pinned, with no copy, up to the memlock limit; then " + unpinned
}

// server tries each address of a list alone, since a client of them all would hide one that is down.
func (d *diagnosis) server(addresses string, credentials mcas.Credentials) error {
	var errs []error
	for address := range strings.SplitSeq(addresses, ",") {
		errs = append(errs, d.shard(strings.TrimSpace(address), credentials))
	}
	return errors.Join(errs...)
}

func (d *diagnosis) shard(address string, credentials mcas.Credentials) error {
	connect := func(address string) (transport string, err error) {
		client, err := mcas.Connect(context.Background(), address, mcas.WithTimeout(15*time.Second), mcas.WithCredentials(credentials))
		if err != nil {
			return "", err
		}
		return client.Transport(), client.Close()
	}
	chosen, err := connect(address)
	if err != nil {
		return err
	}
	d.section(fmt.Sprintf("Server %q", address))
	d.fact("a client", "will use %s", chosen)
	if strings.Contains(address, "://") {
		return nil
	}
	for _, scheme := range []string{"shm://", "rdma://", "tcp://"} {
		if _, err := connect(scheme + address); err != nil {
			d.fact(scheme, "%v", err)
		} else {
			d.fact(scheme, "works")
		}
	}
	return nil
}
