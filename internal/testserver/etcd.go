package testserver

import (
	"net"
	"os/exec"
	"syscall"
	"testing"
)

// StartEtcd runs an etcd on loopback until the test ends, and returns its clients' URL, which has the given scheme.
// It does not wait for etcd to answer.
func StartEtcd(t testing.TB, scheme string, flags ...string) (url string) {
	t.Helper()
	addresses := freeAddresses(t, 2)
	url, peerURL := scheme+"://"+addresses[0], "http://"+addresses[1]
	etcd := exec.Command("etcd", append([]string{
		"--data-dir", t.TempDir(), "--listen-client-urls", url, "--advertise-client-urls", url,
		"--listen-peer-urls", peerURL, "--initial-advertise-peer-urls", peerURL, "--initial-cluster", "default=" + peerURL,
	}, flags...)...)
	etcd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	if err := etcd.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _, _ = etcd.Process.Kill(), etcd.Wait() })
	return url
}

func freeAddresses(t testing.TB, count int) (addresses []string) {
	for range count {
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			t.Fatal(err)
		}
		defer listener.Close() // Only once all are chosen, so that they differ.
		addresses = append(addresses, listener.Addr().String())
	}
	return addresses
}
