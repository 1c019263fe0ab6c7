// Package passthru is the plugin that does nothing. It shows what a call itself costs.
package passthru

import "github.com/mcas-go/mcas/server/ado"

// Launch makes a plugin that lets every call succeed, with no response.
func Launch(ado.Launch) (ado.Plugin, error) {
	return ado.Func(func(ado.Work) error { return nil }), nil
}
