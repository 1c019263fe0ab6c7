package wire

import (
	"bytes"
	"encoding/hex"
	"strings"
	"testing"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/transport"
)

func encodeRequest(r Request) []byte {
	b := make([]byte, RequestSize)
	r.Encode(b)
	return b
}

func encodeReply(r Reply) []byte {
	b := make([]byte, ReplySize)
	r.Encode(b)
	return b
}

// Clients of the first release send and read these bytes, so they cannot change.
func TestLayouts(t *testing.T) {
	request := Request{Op: OpPutRange, Flags: FlagDirect, KeyLen: 3, BodyLen: 4, ID: 5, Pool: 6, TimeoutMS: 7, Size: 4, Offset: 1 << 40}
	reply := Reply{ID: 1, Status: status.KeyNotFound, MaybeApplied: true, BodyLen: 2, Size: 1 << 32}
	for want, got := range map[string][]byte{
		"4d434153 01000000": AppendPreamble(nil),
		"07 02 0300 04000000 05000000 06000000 07000000 0400000000000000 0000000000010000": encodeRequest(request),
		"01000000 ccff 00 01 02000000 0000000001000000":                                    encodeReply(reply),
		"0100000000000000 0200000000000000":                                                Location{1, 2}.Append(nil),
		"0100000000000000 0200000000000000 03000000 01000000":                              KeyInfo{1, 2, 3, true}.Append(nil),
		"0400000000000000 0500000000000000 06000000 01000000":                              AppendWindows(nil, []transport.Window{{Address: 4, Size: 5, Key: 6}}),
		"01 02 03 04 05 06 07 08 09 0a 0b 0c 40 41 42 43 44 45 46 47 48 49 4a 4b 4c 4d": {
			byte(OpGet), byte(OpGetRange), byte(OpGetAfter), byte(OpStat), byte(OpRelease), byte(OpPut), byte(OpPutRange),
			byte(OpErase), byte(OpRename), byte(OpInvoke), byte(OpInvokePut), byte(OpMark),
			byte(OpHello), byte(OpOpenPool), byte(OpClosePool), byte(OpDeletePool), byte(OpPoolInfo),
			byte(OpListPools), byte(OpGrowPool), byte(OpConfigurePool), byte(OpSearch), byte(OpStatistics), byte(OpGoodbye),
			byte(OpDropConnection), byte(OpLocate), byte(OpCluster),
		},
	} {
		if hex.EncodeToString(got) != strings.ReplaceAll(want, " ", "") {
			t.Errorf("got %x, want %s", got, want)
		}
	}
}

func TestRequestLimits(t *testing.T) {
	for request, valid := range map[Request]bool{
		{}: false, {Op: OpHello - 1}: false, {Op: opEnd}: false, {Op: OpGet, Flags: flagsEnd}: false,
		{Op: OpSearch, BodyLen: MaxRequestBody}:                      true,
		{Op: OpSearch, BodyLen: MaxRequestBody + 1}:                  false,
		{Op: OpPut, Size: InlineLimit, BodyLen: InlineLimit}:         true,
		{Op: OpPut, Size: InlineLimit}:                               false,
		{Op: OpPut, Size: InlineLimit + 1}:                           true,
		{Op: OpPut, Size: InlineLimit + 1, BodyLen: InlineLimit + 1}: false,
		{Op: OpPutRange, Size: MaxValue}:                             true,
		{Op: OpPutRange, Size: MaxValue + 1}:                         false,
	} {
		if err := new(Request).Decode(encodeRequest(request)); valid != (err == nil) || !valid && status.Of(err) != status.Protocol {
			t.Errorf("%+v gave %v", request, err)
		}
	}
}

func TestReplyLimits(t *testing.T) {
	for reply, valid := range map[Reply]bool{
		{BodyLen: MaxReplyBody, Size: MaxValue}: true, {BodyLen: MaxReplyBody + 1}: false, {Size: MaxValue + 1}: false,
		{Form: FormLocated, BodyLen: LocationSize}: true, {Form: FormLocated}: false,
		{Form: FormStreamed, Status: status.Fail}: false, {Form: 200}: false,
	} {
		if err := new(Reply).Decode(encodeReply(reply)); valid != (err == nil) || !valid && status.Of(err) != status.Protocol {
			t.Errorf("%+v gave %v", reply, err)
		}
	}
	if _, err := DecodeKeyInfo(make([]byte, KeyInfoSize-1)); status.Of(err) != status.Protocol {
		t.Errorf("short key information gave %v", err)
	}
}

func TestPreamble(t *testing.T) {
	for preamble, want := range map[string]status.Code{
		string(AppendPreamble(nil)): status.OK, "GET / HT": status.Protocol, "MCAS\x02\x00\x00\x00": status.VersionMismatch,
	} {
		if err := CheckPreamble([]byte(preamble), "client"); status.Of(err) != want {
			t.Errorf("%q gave %v", preamble, err)
		}
	}
}

func FuzzRequest(f *testing.F) {
	f.Add(encodeRequest(Request{Op: OpPut, KeyLen: 1, BodyLen: 2, Size: 2}))
	f.Add(encodeRequest(Request{Op: OpPut, Size: 1 << 33}))
	f.Fuzz(func(t *testing.T, b []byte) {
		var r Request
		if len(b) < RequestSize || r.Decode(b) != nil {
			return
		}
		if !bytes.HasPrefix(b, encodeRequest(r)) || r.FrameLen() > RequestSize+MaxKey+MaxRequestBody || r.StreamLen() > MaxValue {
			t.Fatalf("%x was accepted as %+v", b, r)
		}
	})
}

func FuzzReply(f *testing.F) {
	f.Add(encodeReply(Reply{ID: 1, Form: FormLocated, BodyLen: LocationSize, Size: 1 << 33}))
	f.Fuzz(func(t *testing.T, b []byte) {
		var r, again Reply
		if len(b) < ReplySize || r.Decode(b) != nil {
			return
		}
		if again.Decode(encodeReply(r)) != nil || again != r || r.BodyLen > MaxReplyBody {
			t.Fatalf("%x was accepted as %+v", b, r)
		}
	})
}
