package pmem

import "golang.org/x/sys/cpu"

// FlushInstruction names the instruction that makes a store to DAX durable.
func FlushInstruction() string {
	if cpu.ARM64.HasDCPOP {
		return "dc cvap"
	}
	return "dc cvac"
}

func flushLines(start *byte, size int) { flushWith(cpu.ARM64.HasDCPOP, start, size) }

//go:noescape
func flushWith(toPersistence bool, start *byte, size int)

func fence()

func streamLines(to, from []byte) { flushLines(&to[0], copy(to, from)) }

// Prefetch starts to bring a line into the cache. It never faults.
//
//go:noescape
func Prefetch(line *Line)
