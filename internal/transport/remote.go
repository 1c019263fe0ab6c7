package transport

// Remote is a Conn whose network card can also move bytes between the two ends' memory. Only a server
// starts such a transfer, so no key to a pool's memory ever leaves it. After Close, the card touches
// neither end's memory through this Conn.
type Remote interface {
	Polled
	// Domain is where memory must be registered for this Conn.
	Domain() Domain
	// Start starts to move the first bytes of local, which is registered under key, to or from the peer's
	// window. It returns how many, which is 0 while too many transfers are in flight.
	Start(direction Direction, local []byte, key uint32, peer Window) (int, error)
	// Moved returns how many bytes have arrived since it was last called. They arrive in order.
	Moved() (uint64, error)
	// Staging returns a server's registered buffer, for memory that cannot be registered.
	Staging() (buffer []byte, key uint32)
	// Gone reports whether the peer has disconnected or died.
	Gone() bool
}

// Direction is the way that a transfer goes.
type Direction int

// A get is an RDMA write to the client, and a put an RDMA read from it.
const (
	ToPeer Direction = iota
	FromPeer
)

// Window is registered memory that the peer may use.
type Window struct {
	Address, Size uint64
	Key           uint32
}

// Access says what a registration allows, beside reading by the local card.
type Access int

// The values are those of enum ibv_access_flags.
const (
	LocalWrite Access = 1 << 0
	PeerWrite  Access = 1<<1 | LocalWrite
	PeerRead   Access = 1 << 2
	OnDemand   Access = 1 << 6 // The card takes page faults, so nothing is pinned.
)

// Domain registers memory with one card. Its calls block, and are safe for concurrent use. An error wraps
// the system's error number.
type Domain interface {
	Register(memory []byte, access Access) (Region, error)
	// RegisterDMABuf gives the bytes of a dma-buf from offset on the addresses of memory.
	RegisterDMABuf(fd int, offset uint64, memory []byte, access Access) (Region, error)
	// LargestRegion returns the most that one registration can cover.
	LargestRegion() uint64
}

// Region is registered memory.
type Region interface {
	LocalKey() uint32
	PeerKey() uint32
	// Close revokes the keys.
	Close()
}
