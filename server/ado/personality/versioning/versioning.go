// Package versioning is a bundled plugin.
package versioning

import "github.com/mcas-go/mcas/server/ado"

// Launch fails, because the plugin has no operations yet.
func Launch(ado.Launch) (ado.Plugin, error) { return nil, ado.ErrNotSupported }
