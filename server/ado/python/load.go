package python

import (
	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/server/ado"
)

// Load imports the class that name gives as "/path/file.py:Class" or "package.module:Class".
func (i Interpreter) Load(name string) (ado.Launcher, error) {
	return nil, status.Errorf(status.NotSupported, "cannot load the plugin %q: this mcas was built without cgo", name)
}
