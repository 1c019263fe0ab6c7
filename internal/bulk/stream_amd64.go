package bulk

// streamLines copies whole lines, at least one, to aligned memory, and orders them before later stores.
//
//go:noescape
func streamLines(to, from []byte)
