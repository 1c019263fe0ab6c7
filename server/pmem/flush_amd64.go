package pmem

// flushKind is the best instruction that this processor has to write a line back.
var flushKind = detectFlush()

const (
	useCLFLUSH = iota
	useCLFLUSHOPT
	useCLWB
)

func detectFlush() int {
	const features, hasCLFLUSHOPT, hasCLWB = 7, 1 << 23, 1 << 24
	if highest, _ := cpuid(0); highest < features {
		return useCLFLUSH
	}
	switch _, bits := cpuid(features); {
	case bits&hasCLWB != 0:
		return useCLWB
	case bits&hasCLFLUSHOPT != 0:
		return useCLFLUSHOPT
	}
	return useCLFLUSH
}

// FlushInstruction names the instruction that makes a store to DAX durable.
func FlushInstruction() string { return [...]string{"clflush", "clflushopt", "clwb"}[flushKind] }

func flushLines(start *byte, size int) { flushWith(flushKind, start, size) }

func cpuid(leaf uint32) (eax, ebx uint32)

//go:noescape
func flushWith(kind int, start *byte, size int)

func fence()
