//go:build cluster

package clustertest

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"github.com/mcas-go/mcas/internal/testserver"
)

// shell runs a script with `mcas` on its path and n as its server, and returns all that it has printed.
func (c *cluster) shell(n *node, script string) (string, error) {
	if c.desk == "" {
		c.desk = c.TempDir()
		check(c.T, os.Symlink(testserver.Binary(c.T), filepath.Join(c.desk, "mcas")))
	}
	command := exec.Command("bash", "-euc", script)
	command.Dir = c.desk
	command.Env = append(os.Environ(), "PATH="+c.desk+":"+os.Getenv("PATH"), "MCAS_SERVER="+n.Address())
	output, err := command.CombinedOutput()
	if err != nil {
		err = fmt.Errorf("%s: %w\n%s", script, err, output)
	}
	return string(output), err
}

// awaitOutput repeats a script until it prints all the words, whether it succeeds or not.
func (c *cluster) awaitOutput(n *node, script string, words ...string) {
	c.Helper()
	await(c.T, fmt.Sprintf("`%s` says %q", script, words), func() error {
		output, _ := c.shell(n, script)
		return lacks(output, words...)
	})
}

func lacks(text string, words ...string) error {
	for _, word := range words {
		if !strings.Contains(text, word) {
			return fmt.Errorf("%q is not in:\n%s", word, text)
		}
	}
	return nil
}

// copyFolder returns a copy of the node's folder. A running node is paused meanwhile, as by a snapshot of its disk.
func (c *cluster) copyFolder(n *node, running bool) string {
	if running {
		n.Pause()
		defer n.Resume()
	}
	folder := filepath.Join(c.TempDir(), "copy")
	run(c.T, "", "cp", "-a", n.data, folder)
	return folder
}

func (c *cluster) putFolder(n *node, folder string) {
	check(c.T, os.RemoveAll(n.data))
	run(c.T, "", "cp", "-a", folder, n.data)
}

// wipeEtcd starts it again with no data.
func (c *cluster) wipeEtcd() {
	c.etcd.kill()
	check(c.T, os.RemoveAll(filepath.Join(c.etcd.folder, "data")))
	c.etcd.start()
}
