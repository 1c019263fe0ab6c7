package cacheline

const canStream = true

// streamLines copies whole lines, at least one, to aligned memory.
//
//go:noescape
func streamLines(to, from []byte)
