package securitytest

import (
	"context"
	"encoding/json"
	"errors"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/mcas-go/mcas/internal/testserver"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

const unit = 32 << 20

var (
	ctx       = context.Background()
	allRights = []string{"read", "write", "invoke", "admin"}
)

type object = map[string]any

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func failure[T any](_ T, err error) error { return err }

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err, kind error, text string) {
	t.Helper()
	if !errors.Is(err, kind) || !strings.Contains(err.Error(), text) {
		t.Fatalf("got the error %v, and wanted %q with %q", err, kind, text)
	}
}

func tokenOf(name string) string { return "the-secret-token-of-" + name }

func identity(t *testing.T, name string, pools object) object {
	path := filepath.Join(t.TempDir(), "token")
	check(t, os.WriteFile(path, []byte(tokenOf(name)+"\n"), 0o600))
	return object{"name": name, "token_path": path, "pools": pools}
}

// rig is a server with one shard.
type rig struct {
	*testserver.Server
	t          *testing.T
	authority  *testserver.Authority // nil without TLS
	top, shard object
}

func start(t *testing.T, withTLS bool, top, shard object) *rig {
	r := &rig{t: t, top: top, shard: object{"addr": testserver.Host(), "port": 0, "default_backend": "mapstore"}}
	for key, value := range shard {
		r.shard[key] = value
	}
	if withTLS {
		r.authority = testserver.NewAuthority(t)
		security := top["security"].(object)
		security["cert_path"], security["key_path"] = r.authority.Issue("server")
		security["client_ca_path"] = r.authority.CAFile
	}
	r.Server = testserver.Start(t, testserver.Options{Config: r.config()})
	_, port, _ := net.SplitHostPort(r.Address())
	r.shard["port"] = must(strconv.Atoi(port))
	r.Config = r.config()
	t.Cleanup(func() {
		if strings.Contains(r.Log(), tokenOf("")) {
			t.Error("a token is in the log")
		}
	})
	return r
}

func (r *rig) config() string {
	r.top["shards"] = []object{r.shard}
	return string(must(json.Marshal(r.top)))
}

func (r *rig) credentials(name string) mcas.Credentials {
	credentials := mcas.Credentials{Token: tokenOf(name)}
	if r.authority != nil {
		credentials.CAFile = r.authority.CAFile
	}
	return credentials
}

func (r *rig) try(transport string, credentials mcas.Credentials) (*mcas.Client, error) {
	client, err := mcas.Connect(ctx, transport+"://"+r.Address(), mcas.WithCredentials(credentials))
	if err == nil {
		r.t.Cleanup(func() { _ = client.Close() })
	}
	return client, err
}

func (r *rig) connect(transport, name string) *mcas.Client {
	return must(r.try(transport, r.credentials(name)))
}
