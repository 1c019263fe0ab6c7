package pmem

import (
	"encoding/binary"
	"sync"

	"golang.org/x/sys/unix"
)

// Waker is an eventfd on which a thread sleeps until a job ends. The zero value wakes nobody.
type Waker int

// Ring makes the descriptor readable.
func (w Waker) Ring() {
	if w != 0 {
		_, _ = unix.Write(int(w), binary.NativeEndian.AppendUint64(nil, 1)) // It fails only if it is rung already.
	}
}

// backgroundJob is a blocking call on a goroutine of its own.
type backgroundJob struct {
	done chan struct{}
	err  error
}

// inBackground counts the job in running until it has rung, so that the waker is not closed before.
func inBackground(running *sync.WaitGroup, waker Waker, work func() error) Job {
	job := &backgroundJob{done: make(chan struct{})}
	running.Go(func() {
		job.err = work()
		close(job.done)
		waker.Ring()
	})
	return job
}

func (j *backgroundJob) Poll() (bool, error) {
	select {
	case <-j.done:
		return true, j.err
	default:
		return false, nil
	}
}

func (j *backgroundJob) Wait() error {
	<-j.done
	return j.err
}

// Finished is a job that has ended with Err.
type Finished struct{ Err error }

// Poll implements Job.
func (f Finished) Poll() (bool, error) { return true, f.Err }

// Wait implements Job.
func (f Finished) Wait() error { return f.Err }
