// Package native runs plugins that are written to the C interface of abi/include/mcas_ado.h.
package native

import (
	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/server/ado"
)

// Load opens the shared library at path, which runs its initializers. It is never unloaded.
func Load(path string) (ado.Launcher, error) {
	return nil, status.Errorf(status.NotSupported, "cannot load the plugin %q: this mcas was built without cgo", path)
}
