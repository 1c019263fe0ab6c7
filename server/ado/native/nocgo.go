//go:build !cgo

package native

import (
	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/server/ado"
)

// Load needs cgo.
func Load(string) (ado.Launcher, error) {
	return nil, status.Errorf(status.NotSupported, "this mcas was built without cgo, so it has only the bundled plugins")
}
