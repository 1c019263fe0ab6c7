package mcas

import (
	"testing"
	"time"
)

func TestLongWaitWakesSeldomButStillNoticesItsEnd(t *testing.T) {
	wakes := 0
	for waited := time.Duration(0); waited < time.Second; wakes++ {
		slice := sliceAfter(waited)
		if slice <= 0 || slice > 100*time.Millisecond {
			t.Fatalf("after %v a call sleeps for %v", waited, slice)
		}
		waited += slice
	}
	if wakes > 12 {
		t.Fatalf("a wait of a second wakes %d times", wakes)
	}
}
