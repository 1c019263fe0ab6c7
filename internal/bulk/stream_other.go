//go:build !amd64

package bulk

func streamLines(to, from []byte) { copy(to, from) }
