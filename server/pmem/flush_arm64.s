#include "textflag.h"

// func flushWith(toPersistence bool, start *byte, size int)
TEXT ·flushWith(SB), NOSPLIT, $0-24
	MOVBU toPersistence+0(FP), R4
	MOVD  start+8(FP), R0
	MOVD  size+16(FP), R1
	ADD   R0, R1

	// The line size varies: it is 4 << CTR_EL0.DminLine.
	MRS  CTR_EL0, R3
	UBFX $16, R3, $4, R3
	MOVD $4, R2
	LSL  R3, R2
	SUB  $1, R2, R3
	BIC  R3, R0
	CBZ  R4, coherence

persistence:
	DC  CVAP, R0
	ADD R2, R0
	CMP R1, R0
	BLO persistence
	RET

coherence:
	DC  CVAC, R0
	ADD R2, R0
	CMP R1, R0
	BLO coherence
	RET

// func fence()
TEXT ·fence(SB), NOSPLIT, $0-0
	DSB $15
	RET
