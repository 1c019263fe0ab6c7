package personality_test

import (
	"os"
	"regexp"
	"strings"
	"testing"

	mcas "github.com/mcas-go/mcas/sdk/go"
	"github.com/mcas-go/mcas/sdk/go/tensor"
	"github.com/mcas-go/mcas/sdk/go/versioning"
)

func TestManualShowsThisFile(t *testing.T) {
	source := strings.ReplaceAll(string(get(os.ReadFile("manual_test.go"))(t)), "\n\t", "\n")
	blocks := regexp.MustCompile("(?s)```go\n(.*?)```").FindAllSubmatch(get(os.ReadFile("../../../docs/personalities.md"))(t), -1)
	wantEqual(t, len(blocks), 3)
	for _, block := range blocks {
		if !strings.Contains(source, string(block[1])) {
			t.Errorf("no test runs:\n%s", block[1])
		}
	}
}

func TestManual(t *testing.T) {
	pool := startInMemory(t, "--ado", "passthru,versioning,tensor").pool
	check := func(err error) { check(t, err) }

	responses, err := pool.InvokeADO(ctx, "key", []byte("anything"), 8) // none
	check(err)
	wantEqual(t, len(responses), 0)

	versions := versioning.New(pool)
	check(versions.Put(ctx, "config", []byte("first")))
	check(versions.Put(ctx, "config", []byte("second")))
	older, err := versions.Get(ctx, "config", -1) // older.Value is "first"; older.Written is when
	check(err)
	check(versions.Erase(ctx, "config"))
	wantEqual(t, string(older.Value), "first")

	table := mcas.TensorInfo{DType: "uint8", Shape: []int64{3, 2}}
	check(pool.PutTensor(ctx, "table", table, []byte{1, 2, 3, 4, 5, 6}))
	tensors := tensor.New(pool)
	info, rows, err := tensors.Gather(ctx, "table", []int64{2, 0}) // uint8[2 2]: 5 6 1 2
	check(err)
	check(tensors.AddRows(ctx, "table", []int64{1, 1}, info, rows))
	sum, err := tensors.Sum(ctx, "table") // sum.Value() is uint64(35)
	check(err)
	wantEqual(t, string(rows), "\x05\x06\x01\x02")
	wantEqual(t, sum.Value(), any(uint64(35)))
}
