package testserver

import (
	"fmt"
	"testing"
)

// StartForExample starts a server that keeps its pools in memory, for an example, which has no test to
// fail. It panics instead.
func StartForExample() (address string, stop func()) {
	s := &Server{Options: Options{Backend: "mapstore"}, t: panicking{}, address: "127.0.0.1:0"}
	s.Restart()
	return s.address, s.Kill
}

// panicking has the methods of a test that starting a server uses.
type panicking struct{ testing.TB }

func (panicking) Helper()                           {}
func (panicking) Fatal(args ...any)                 { panic(fmt.Sprint(args...)) }
func (panicking) Fatalf(format string, args ...any) { panic(fmt.Sprintf(format, args...)) }
