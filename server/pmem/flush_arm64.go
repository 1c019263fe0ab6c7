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
