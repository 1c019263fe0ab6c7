package absent

import (
	"cmp"
	"debug/elf"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/mcas-go/mcas/internal/testserver"
)

var rdmaCore = regexp.MustCompile(`\S*lib(rdmacm|ibverbs)\.so\S*`)

func run(t *testing.T, status int, command ...string) string {
	t.Helper()
	process := exec.CommandContext(t.Context(), command[0], command[1:]...)
	output, err := process.CombinedOutput()
	if process.ProcessState.ExitCode() != status {
		t.Fatalf("%q gave %v, not status %d:\n%s", command, err, status, output)
	}
	return string(output)
}

// hider returns a command that runs another in a mount namespace where rdma-core's files are empty.
func hider(t *testing.T) []string {
	ldconfig, _ := exec.LookPath("ldconfig")
	script := ""
	for _, path := range rdmaCore.FindAllString(run(t, 0, cmp.Or(ldconfig, "/sbin/ldconfig"), "-p"), -1) {
		if filepath.IsAbs(path) {
			script += "mount --bind /dev/null " + path + " && "
		}
	}
	if script == "" {
		return nil
	}
	wrapper := []string{"unshare", "--map-root-user", "--mount", "sh", "-c", script + `exec "$@"`, "sh"}
	if output, err := exec.Command(wrapper[0], append(wrapper[1:], "true")...).CombinedOutput(); err != nil {
		t.Skipf("rdma-core is installed, and this user cannot hide it: %s", output)
	}
	return wrapper
}

func checkNotLinked(t *testing.T, path string) {
	file, err := elf.Open(path)
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	if needed, err := file.ImportedLibraries(); err != nil || slices.ContainsFunc(needed, rdmaCore.MatchString) {
		t.Errorf("%s needs %q (%v)", path, needed, err)
	}
}

func TestWithoutRDMACore(t *testing.T) {
	folder, mcas := t.TempDir(), testserver.Binary(t)
	client := filepath.Join(folder, "client")
	run(t, 0, "../../../abi/build.sh", folder)
	run(t, 0, cmp.Or(os.Getenv("CC"), "cc"), "-o", client, "../testdata/client.c", "-I../../../abi/include",
		"-L"+folder, "-lmcasclient", "-Wl,-rpath,$ORIGIN")
	checkNotLinked(t, mcas)
	checkNotLinked(t, filepath.Join(folder, "libmcasclient.so.1"))

	hidden := hider(t)
	address := testserver.Start(t, testserver.Options{Backend: "mapstore", Wrapper: hidden}).Address()
	run(t, 0, slices.Concat(hidden, []string{client, address, "once"})...)
	const required = `{"net_providers": "verbs", "shards": [{"addr": "127.0.0.1", "port": 0, "default_backend": "mapstore"}]}`
	for _, test := range []struct {
		status  int
		command []string
	}{
		{1, []string{client, "rdma://" + address, "once"}},
		{1, []string{mcas, "stats", "--server", "rdma://" + address}},
		{1, []string{"timeout", "60", mcas, "serve", "--config", required}},
		{0, []string{mcas, "doctor"}},
	} {
		output := run(t, test.status, slices.Concat(hidden, test.command)...)
		if !strings.Contains(output, "rdma-core is missing") || !strings.Contains(output, "librdmacm1") {
			t.Errorf("%q does not say what is missing:\n%s", test.command, output)
		}
	}
}
