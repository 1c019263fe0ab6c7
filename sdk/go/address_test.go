package mcas

import (
	"strings"
	"testing"
	"unicode"
)

func TestParseAddress(t *testing.T) {
	for text, want := range map[string]address{
		"127.0.0.1:11911":    {host: "127.0.0.1", port: 11911},
		"TCP://[::1]:65535":  {forced: "tcp", host: "::1", port: 65535},
		"shm://name.test:1":  {forced: "shm", host: "name.test", port: 1},
		"[fe80::1%lo]:11911": {host: "fe80::1%lo", port: 11911},
	} {
		if got, err := parseAddress(text); err != nil || got != want {
			t.Errorf("%q gave %#v and %v", text, got, err)
		}
	}
	for _, text := range []string{
		"", "host", ":1", "host:", "host:0", "host:65536", "host:-1", "host:http", "::1:1", " host:1", "host:1/path",
		"a\nb:1", "tcp://", "://host:1", "http://host:1", "tcp://tcp://host:1", strings.Repeat("h", 254) + ":1",
	} {
		if _, err := parseAddress(text); err == nil || err.Status != ErrInvalid || !strings.Contains(err.Message, "host:port") {
			t.Errorf("%q gave %v", text, err)
		}
	}
}

func FuzzParseAddress(f *testing.F) {
	for _, seed := range []string{"127.0.0.1:1", "shm://[::1]:2", "tcp://h:99999", "\x1b:1"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		parsed, err := parseAddress(text)
		if err != nil {
			if strings.ContainsFunc(err.Message, unicode.IsControl) {
				t.Fatalf("the error has a control character: %q", err.Message)
			}
			return
		}
		again, err := parseAddress(parsed.String())
		if err != nil || again.host != parsed.host || again.port != parsed.port {
			t.Fatalf("%q is printed as %q, which gives %#v and %v", text, parsed, again, err)
		}
	})
}
