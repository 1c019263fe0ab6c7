// Package adapter has what the clients of the bundled plugins share.
package adapter

import (
	"fmt"

	"github.com/mcas-go/mcas/internal/personality"
	"github.com/mcas-go/mcas/internal/status"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

// Errorf returns an error like those of the client's own calls.
func Errorf(s mcas.Status, format string, args ...any) error {
	return &mcas.Error{Status: s, Message: fmt.Sprintf(format, args...)}
}

// Convert does the same for an error of the packages that both ends share.
func Convert(err error) error { return Errorf(mcas.Status(status.Of(err)), "%v", err) }

// Reply finds the plugin's reply among those of all layers, and decodes it. If a payload is wanted, it returns
// the response after that.
func Reply(p personality.Protocol, responses []mcas.Response, decode func([]byte) error, wantPayload bool) ([]byte, error) {
	for i, response := range responses {
		if !p.Owns(response.Data) {
			continue
		}
		switch err := decode(response.Data); {
		case err != nil:
			return nil, Convert(err)
		case !wantPayload:
			return nil, nil
		case i+1 == len(responses) || responses[i+1].Layer != response.Layer:
			return nil, Errorf(mcas.ErrProtocol, "the reply of the %s plugin lacks its data", p.Name)
		}
		return responses[i+1].Data, nil
	}
	return nil, Errorf(mcas.ErrNotSupported, "the %[1]s plugin is not configured: start the server with --ado %[1]s, or add it to ado_plugins", p.Name)
}
