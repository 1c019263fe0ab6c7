package testserver

import (
	"bytes"
	"os"
	"path/filepath"
)

// FlipBit damages the first copy of value in each of the server's pool files. It writes in place, so a running server
// sees the damage at once.
func (s *Server) FlipBit(value []byte) {
	s.t.Helper()
	if IsDevice(s.Data) {
		s.t.Skip("it damages a pool's file, and a DAX device has none")
	}
	paths, _ := filepath.Glob(filepath.Join(s.Data, "*.pool")) // A bad pattern finds nothing, which is reported below.
	flipped := false
	for _, path := range paths {
		content, err := os.ReadFile(path)
		if err != nil {
			s.t.Fatal(err)
		}
		offset := bytes.Index(content, value)
		if offset < 0 {
			continue
		}
		file, err := os.OpenFile(path, os.O_WRONLY, 0)
		if err != nil {
			s.t.Fatal(err)
		}
		_, err = file.WriteAt([]byte{value[0] ^ 1}, int64(offset))
		_ = file.Close()
		if err != nil {
			s.t.Fatal(err)
		}
		flipped = true
	}
	if !flipped {
		s.t.Fatalf("no pool in %s has the value", s.Data)
	}
}
