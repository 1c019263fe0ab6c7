//go:build !cgo

package native

import (
	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/server/ado"
)

// Load needs cgo.
func Load(path string) (ado.Launcher, error) {
	return nil, status.Errorf(status.NotSupported, "cannot load the plugin %q: this mcas was built without cgo", path)
}
