package wire

import (
	"encoding/binary"

	"github.com/mcas-go/mcas/internal/status"
)

// Version is the protocol version. It changes only when an older peer could misread a frame.
const Version = 1

// PreambleSize is the length of what each end sends first. Its layout is the same in every version.
const PreambleSize = 8

const magic = "MCAS"

// AppendPreamble appends this end's preamble to b.
func AppendPreamble(b []byte) []byte {
	return binary.LittleEndian.AppendUint32(append(b, magic...), Version)
}

// CheckPreamble checks the preamble of peer, which is "client" or "server".
func CheckPreamble(b []byte, peer string) error {
	if string(b[:len(magic)]) != magic {
		return status.Errorf(status.Protocol, "the peer is not an MCAS %s: it began with %q", peer, b[:PreambleSize])
	}
	if version := binary.LittleEndian.Uint32(b[len(magic):]); version != Version {
		return status.Errorf(status.VersionMismatch,
			"the %s speaks protocol version %d and this end speaks version %d; upgrade the older one",
			peer, version, Version)
	}
	return nil
}
