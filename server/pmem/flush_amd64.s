#include "textflag.h"

// func cpuid(leaf uint32) (eax, ebx uint32)
TEXT ·cpuid(SB), NOSPLIT, $0-16
	MOVL leaf+0(FP), AX
	XORL CX, CX
	CPUID
	MOVL AX, eax+8(FP)
	MOVL BX, ebx+12(FP)
	RET

// func flushWith(kind int, start *byte, size int)
TEXT ·flushWith(SB), NOSPLIT, $0-24
	MOVQ kind+0(FP), AX
	MOVQ start+8(FP), SI
	MOVQ size+16(FP), DI
	ADDQ SI, DI
	ANDQ $-64, SI
	CMPQ AX, $1
	JEQ  optimized
	JLT  plain

writeback:
	CLWB (SI)
	ADDQ $64, SI
	CMPQ SI, DI
	JCS  writeback
	RET

optimized:
	CLFLUSHOPT (SI)
	ADDQ       $64, SI
	CMPQ       SI, DI
	JCS        optimized
	RET

plain:
	CLFLUSH (SI)
	ADDQ    $64, SI
	CMPQ    SI, DI
	JCS     plain

	// AMD orders CLFLUSH only by MFENCE.
	MFENCE
	RET

// func fence()
TEXT ·fence(SB), NOSPLIT, $0-0
	SFENCE
	RET
