package personality

import (
	"reflect"
	"testing"

	"github.com/mcas-go/mcas/internal/tensor"
)

type message interface {
	Marshal() []byte
	Unmarshal([]byte) error
}

func samples() []message {
	rows := tensor.Info{DType: "int8", Shape: []int64{2, 1}}
	return []message{
		&VersioningRequest{2, -3}, &VersioningReply{4, 5},
		&TensorRequest{5, []int64{7, -8}, rows, []byte{1, 2}}, &TensorReply{1, 1 << 63, rows},
	}
}

func wantRoundTrip(t *testing.T, m message) {
	again := reflect.New(reflect.TypeOf(m).Elem()).Interface().(message)
	if err := again.Unmarshal(m.Marshal()); err != nil || string(again.Marshal()) != string(m.Marshal()) {
		t.Fatalf("%+v became %+v, with %v", m, again, err)
	}
}

func TestMessagesKeepTheirFieldsAndHaveOneOwner(t *testing.T) {
	for i, m := range samples() {
		encoded, decoded := m.Marshal(), reflect.New(reflect.TypeOf(m).Elem()).Interface().(message)
		if err := decoded.Unmarshal(encoded); err != nil || !reflect.DeepEqual(decoded, m) {
			t.Errorf("%+v became %+v, with %v", m, decoded, err)
		}
		if Versioning.Owns(encoded) != (i < 2) || Tensor.Owns(encoded) != (i >= 2) || Tensor.Owns(encoded[:7]) {
			t.Errorf("%T has the wrong owner", m)
		}
	}
}

func FuzzUnmarshal(f *testing.F) {
	for _, m := range samples() {
		for encoded := m.Marshal(); len(encoded) > 0; encoded = encoded[:len(encoded)-4] {
			f.Add(encoded)
		}
	}
	f.Fuzz(func(t *testing.T, encoded []byte) {
		for _, m := range samples() {
			if m.Unmarshal(encoded) == nil {
				wantRoundTrip(t, m)
			}
		}
	})
}
