// Package access says who a client is, and what it may do with each pool.
package access

import (
	"crypto/sha256"
	"crypto/subtle"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/mcas-go/mcas/internal/status"
)

// Rights is a set of things that an identity may do with a pool. None implies another.
type Rights uint8

// The rights.
const (
	Read   Rights = 1 << iota // get, view, describe and search its keys
	Write                     // put, erase and rename
	Invoke                    // call plugins, which can read and change all of it
	Admin                     // create, grow, configure and delete it

	All = Read | Write | Invoke | Admin
)

// Names are the rights' names in a configuration.
var Names = map[Rights]string{Read: "read", Write: "write", Invoke: "invoke", Admin: "admin"}

// MaxName is the longest name of an identity, in bytes.
const MaxName = 255

// Identity is somebody who may connect.
type Identity struct {
	Name string
	// Token is empty for one that only a client certificate proves.
	Token string
	// Pools gives rights by a pool's name, or by the start of names and then "*". All that match add up.
	Pools map[string]Rights
	// Quota bounds the sizes of the pools that it has created, in bytes. 0 is no bound.
	Quota uint64
}

// Anyone is every client of a server that has no identities.
var Anyone = &Identity{Pools: map[string]Rights{"*": All}}

// RightsTo returns what the identity may do with a pool.
func (i *Identity) RightsTo(pool string) (rights Rights) {
	for pattern, given := range i.Pools {
		if start, open := strings.CutSuffix(pattern, "*"); pattern == pool || open && strings.HasPrefix(pool, start) {
			rights |= given
		}
	}
	return rights
}

// AdministersAll reports whether the identity may see what concerns all pools, such as statistics.
func (i *Identity) AdministersAll() bool { return i.Pools["*"]&Admin != 0 }

// Refusal returns the error for a missing right. It is the same whether or not the pool exists.
func (i *Identity) Refusal(missing Rights, pool string) error {
	right := "any right"
	if name := Names[missing&-missing]; missing != All {
		right = "the " + name + " right"
	}
	return status.Errorf(status.PermissionDenied, "identity %s lacks %s to pool %s; the server's configuration can grant it",
		status.Quote(i.Name), right, status.Quote(pool))
}

// Policy is a server's identities and what they have stored. Its shards share it.
type Policy struct {
	identities []Identity
	digests    atomic.Pointer[[][sha256.Size]byte] // of their tokens, so that a comparison takes the same time for any length

	lock sync.Mutex
	used map[string]uint64 // by owner
}

// NewPolicy returns the policy for identities, whose names and tokens differ. With none, everybody is Anyone.
func NewPolicy(identities []Identity) *Policy {
	p := &Policy{identities: identities, used: map[string]uint64{}}
	var digests [][sha256.Size]byte
	for _, identity := range identities {
		digests = append(digests, sha256.Sum256([]byte(identity.Token)))
	}
	p.digests.Store(&digests)
	return p
}

// TakeTokens makes p accept the tokens of fresh instead of its own. Both must list the same identities.
func (p *Policy) TakeTokens(fresh *Policy) { p.digests.Store(fresh.digests.Load()) }

// Authenticate finds a client's identity by its token or, if it has none, by the name in its verified certificate.
func (p *Policy) Authenticate(token, certified string) (*Identity, error) {
	if len(p.identities) == 0 {
		return Anyone, nil
	}
	var found *Identity
	digest, digests := sha256.Sum256([]byte(token)), *p.digests.Load()
	for i := range p.identities {
		if token == "" && certified != "" && p.identities[i].Name == certified ||
			token != "" && subtle.ConstantTimeCompare(digest[:], digests[i][:]) == 1 {
			found = &p.identities[i]
		}
	}
	switch {
	case found != nil:
		return found, nil
	case token != "":
		return nil, status.Errorf(status.Unauthenticated, "the server does not know this token")
	case certified != "":
		return nil, status.Errorf(status.Unauthenticated, "the server has no identity %s, which the client's certificate names", status.Quote(certified))
	}
	return nil, status.Errorf(status.Unauthenticated, "the server needs a token or a client certificate; set MCAS_TOKEN, or give credentials when connecting")
}

// Knows reports whether there is an identity of that name.
func (p *Policy) Knows(name string) bool {
	return slices.ContainsFunc(p.identities, func(i Identity) bool { return i.Name == name })
}

// Charge counts size more bytes against an owner, unless that would pass its quota.
func (p *Policy) Charge(owner string, size uint64) error {
	p.lock.Lock()
	defer p.lock.Unlock()
	for _, identity := range p.identities {
		if used := p.used[owner]; identity.Name == owner && identity.Quota != 0 && used+size > identity.Quota {
			return status.Errorf(status.QuotaExceeded, "identity %s has pools of %d bytes, and %d more would pass its quota of %d; delete a pool, or raise the quota",
				status.Quote(owner), used, size, identity.Quota)
		}
	}
	p.used[owner] += size
	return nil
}

// Note counts bytes that exist already, whatever the quota is now.
func (p *Policy) Note(owner string, size uint64) {
	p.lock.Lock()
	defer p.lock.Unlock()
	p.used[owner] += size
}

// Refund undoes Charge or Note.
func (p *Policy) Refund(owner string, size uint64) { p.Note(owner, -size) }
