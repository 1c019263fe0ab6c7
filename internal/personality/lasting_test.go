package personality

import (
	"encoding/hex"
	"reflect"
	"slices"
	"testing"

	tensors "github.com/mcas-go/mcas/internal/personality/schema/tensor"
	versions "github.com/mcas-go/mcas/internal/personality/schema/versioning"
)

// flatc encoded the samples with the first release's schemas. These bytes must keep their meaning.
var firstMessages = []string{
	"100000004d43564e08001000070008000800000000000002fdffffffffffffff",
	"100000004d43564e080010000400080008000000040000000500000000000000",
	"1c0000004d43544e0000000000000e001800070008000c00100014000e000000000000053800000028000000100000000400000002000000" +
		"01020000020000000200000000000000010000000000000004000000696e743800000000020000000700000000000000f8ffffffffffffff",
	"180000004d43544e000000000c001c000700100008000c000c000000000000012c00000010000000" +
		"00000000000000800000000002000000020000000000000001000000000000000000000004000000696e743800000000",
}

func TestMessagesOfTheFirstReleaseAreUnderstood(t *testing.T) {
	for i, want := range samples() {
		encoded, err := hex.DecodeString(firstMessages[i])
		if err != nil {
			t.Fatal(err)
		}
		got := reflect.New(reflect.TypeOf(want).Elem()).Interface().(message)
		if err := got.Unmarshal(encoded); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%+v was read as %+v, with %v", want, got, err)
		}
		if Versioning.Owns(encoded) != (i < 2) || Tensor.Owns(encoded) != (i >= 2) {
			t.Errorf("%T has the wrong owner", want)
		}
	}
}

func wantNumberedInOrder[T ~uint8](t *testing.T, names ...T) {
	t.Helper()
	if int(names[len(names)-1]) != len(names)-1 || !slices.IsSorted(names) {
		t.Errorf("%v have the numbers %d", names, names)
	}
}

func TestEnumsKeepTheirNumbers(t *testing.T) {
	wantNumberedInOrder(t, versions.OperationProbe, versions.OperationPut, versions.OperationGet, versions.OperationCount, versions.OperationErase)
	wantNumberedInOrder(t, tensors.OperationSum, tensors.OperationMin, tensors.OperationMax, tensors.OperationMean,
		tensors.OperationGather, tensors.OperationAddRows)
	wantNumberedInOrder(t, tensors.KindFloat, tensors.KindSigned, tensors.KindUnsigned)
}
