package mcas

import (
	"context"
	"testing"
	"time"
)

func TestLongWaitWakesSeldomButStillNoticesItsEnd(t *testing.T) {
	c, wakes := call{ctx: context.Background()}, 0
	for waited := time.Duration(0); waited < time.Second; wakes++ {
		slice := c.sliceAfter(waited)
		if slice <= 0 || slice > 100*time.Millisecond {
			t.Fatalf("after %v a call sleeps for %v", waited, slice)
		}
		waited += slice
	}
	if wakes > 12 {
		t.Fatalf("a wait of a second wakes %d times", wakes)
	}
}

func TestCancelableWaitLooksAboutEvery50Milliseconds(t *testing.T) {
	const promised = 50 * time.Millisecond
	c := call{ctx: t.Context()}
	for _, waited := range []time.Duration{0, briefSleep} {
		for waited < promised {
			waited += c.sliceAfter(waited)
		}
		if later := c.sliceAfter(time.Minute); waited > promised*3/2 || later > promised {
			t.Fatalf("it first looks after %v, and later every %v", waited, later)
		}
	}
}
