// Package goplugin makes a Go program a plugin:
//
//	package main
//
//	func init() {
//		goplugin.Register(ado.Func(func(work ado.Work) error { return work.Respond(work.Request()) }).Launch)
//	}
//
//	func main() {}
//
// Build it with `go build -buildmode=c-shared -o echo.so`, which needs cgo and a C compiler. The library has its
// own runtime, so its Go release and its modules need not be the server's. A panic in an upcall fails the call,
// and its stack goes to the server's log. EraseTarget is checked when DoWork returns, and then fails the call
// if the key is missing or read-only.
package goplugin

import "github.com/mcas-go/mcas/server/ado"

var registered []ado.Launcher

// Register names the library's plugin. Call it once, from init: main never runs.
func Register(launcher ado.Launcher) { registered = append(registered, launcher) }
