//go:build cluster

package clustertest

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
)

type etcd struct {
	*machine
	folder  string
	process *exec.Cmd
}

func (e *etcd) url() string { return "http://" + e.ip + ":2379" }

func (e *etcd) start() {
	const peer = "http://127.0.0.1:2380"
	command := e.command("etcd", "--data-dir", filepath.Join(e.folder, "data"),
		"--bcrypt-cost=4", "--listen-client-urls", e.url(), "--advertise-client-urls", e.url(),
		"--listen-peer-urls", peer, "--initial-advertise-peer-urls", peer, "--initial-cluster", "default="+peer)
	log, err := os.Create(filepath.Join(e.folder, "log"))
	check(e.t, err)
	defer log.Close()
	e.process = exec.Command(command[0], command[1:]...)
	e.process.Stderr = log
	check(e.t, e.process.Start())
	// Its own transport, because the default one would obey a proxy in the environment.
	client := http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: patience}
	await(e.t, "etcd is healthy", func() error {
		response, err := client.Get(e.url() + "/health")
		if err == nil {
			defer response.Body.Close()
			if body, _ := io.ReadAll(response.Body); response.StatusCode != http.StatusOK {
				err = fmt.Errorf("it says %s", body)
			}
		}
		if err != nil {
			logged, _ := os.ReadFile(log.Name())
			return fmt.Errorf("%w\n%s", err, logged)
		}
		return nil
	})
}

func (e *etcd) kill() {
	e.t.Logf("%s: killing etcd", now())
	if e.process != nil && e.process.Process != nil {
		kill(e.process)
	}
}
