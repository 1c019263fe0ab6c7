package cluster

import (
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/hashicorp/memberlist"
)

// MaxShards is the most shards that a node may have.
const MaxShards = 1024

const maxNameBytes = memberlist.LabelMaxSize

// CheckName refuses what cannot name a node or a group. What it accepts is safe to print.
func CheckName(name string) error {
	switch {
	case name == "" || len(name) > maxNameBytes:
		return fmt.Errorf("a name must have 1 to %d bytes, and this has %d", maxNameBytes, len(name))
	case !utf8.ValidString(name) || strings.ContainsFunc(name, func(r rune) bool { return !unicode.IsPrint(r) }):
		return fmt.Errorf("%+q holds a character that cannot be printed", name)
	}
	return nil
}

// card is what a node says of itself, as JSON. It travels three ways: as gossip's metadata, without the
// name; whole, in an exchange of state, if the metadata has no room for the shards; and as a farewell.
type card struct {
	Name string `json:"name,omitempty"`
	// Run tells one process from the next, which may come before anybody has missed the first.
	Run     uint64      `json:"run"`
	Shards  []hostPorts `json:"shards,omitempty"`
	Leaving bool        `json:"leaving,omitempty"`
}

// hostPorts is shards that follow each other on one host.
type hostPorts struct {
	Host  string   `json:"host"`
	Ports []uint16 `json:"ports"`
}

// Shard is where clients find a shard.
type Shard struct {
	Host string
	Port uint16
}

func groupByHost(shards []Shard) (groups []hostPorts) {
	for _, shard := range shards {
		if len(groups) == 0 || groups[len(groups)-1].Host != shard.Host {
			groups = append(groups, hostPorts{Host: shard.Host})
		}
		last := &groups[len(groups)-1]
		last.Ports = append(last.Ports, shard.Port)
	}
	return groups
}

func (c card) addresses() (addresses []string) {
	for _, group := range c.Shards {
		for _, port := range group.Ports {
			addresses = append(addresses, net.JoinHostPort(group.Host, strconv.Itoa(int(port))))
		}
	}
	return addresses
}

func (c card) encode() []byte {
	text, _ := json.Marshal(c) // It has only strings and numbers.
	return text
}

// split returns the metadata, and the whole card too if the metadata lacks the shards.
func (c card) split() (metadata, whole []byte) {
	if metadata = (card{Run: c.Run, Shards: c.Shards}).encode(); len(metadata) <= memberlist.MetaMaxSize {
		return metadata, nil
	}
	return card{Run: c.Run}.encode(), c.encode()
}

func parseCard(text []byte) (card, error) {
	var c card
	if len(text) > MaxShards*2*maxNameBytes || json.Unmarshal(text, &c) != nil || c.Run == 0 {
		return card{}, errors.New("it does not describe an MCAS server")
	}
	count := 0
	for _, group := range c.Shards {
		// Addresses are passed on in comma lists, where a prefix would choose a transport.
		if CheckName(group.Host) != nil || strings.ContainsAny(group.Host, ", /") || len(group.Ports) == 0 {
			return card{}, errors.New("a shard's address is not valid")
		}
		count += len(group.Ports)
	}
	if count > MaxShards {
		return card{}, fmt.Errorf("it has more than %d shards", MaxShards)
	}
	return c, nil
}
