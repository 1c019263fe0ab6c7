package ccpm_test

import (
	"encoding/binary"
	"errors"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/mcas-go/mcas/server/ado"
	"github.com/mcas-go/mcas/server/ado/ccpm"
)

func count(work ado.Work) error {
	heap, err := ccpm.Open(work, work.Value())
	if err != nil {
		return err
	}
	root, err := heap.EnsureRoot(ccpm.ContainerSize)
	if err != nil {
		return err
	}
	counts, n := ccpm.MapAt(heap, root), make([]byte, 8)
	old, _, err := counts.Get(work.Request())
	if err != nil {
		return err
	}
	copy(n, old)
	binary.LittleEndian.PutUint64(n, binary.LittleEndian.Uint64(n)+1)
	if err := counts.Put(work.Request(), n); err != nil {
		return err
	}
	return errors.Join(work.Respond(n), heap.Commit())
}

type invocation struct {
	ado.Work
	value             ado.Value
	request, response []byte
}

func (i *invocation) Value() ado.Value          { return i.value }
func (i *invocation) Request() []byte           { return i.request }
func (i *invocation) Respond(data []byte) error { i.response = data; return nil }
func (i *invocation) Commit() error             { return nil }

func TestManual(t *testing.T) {
	manual, manualErr := os.ReadFile("../../../docs/ccpm.md")
	source, err := os.ReadFile("manual_test.go")
	block := regexp.MustCompile("(?s)```go\n(.*?)```").FindSubmatch(manual)
	if err := errors.Join(manualErr, err); err != nil || !strings.Contains(string(source), string(block[1])) {
		t.Fatalf("the manual does not show this file's plugin (%v)", err)
	}
	value := ccpm.NewValue(1 << 20)
	for i, want := range []byte{1, 2, 1, 3} {
		work := &invocation{value: value, request: []byte{"aaba"[i]}}
		if err := count(work); err != nil || work.response[0] != want {
			t.Fatalf("call %d gave %v and %v", i, work.response, err)
		}
	}
}
