// Command go is the Go line of the benchmark's row `sdks`: go ADDRESS POOL KEYS SECONDS. It prints the
// nanoseconds that a small get takes.
package main

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"log"
	"math/rand/v2"
	"os"
	"strconv"
	"time"
	"unsafe"

	mcas "github.com/mcas-go/mcas/sdk/go"
)

const callsPerLook = 256

func main() {
	if len(os.Args) != 5 {
		log.Fatal("usage: ADDRESS POOL KEYS SECONDS")
	}
	keys, keysErr := strconv.ParseUint(os.Args[3], 10, 32)
	duration, durationErr := time.ParseDuration(os.Args[4] + "s")
	err := errors.Join(keysErr, durationErr)
	if err == nil {
		err = run(context.Background(), os.Args[1], os.Args[2], keys, duration)
	}
	if err != nil {
		log.Fatal(err)
	}
}

func valueOf(number uint64) (value [16]byte) {
	binary.LittleEndian.PutUint64(value[:], number)
	binary.LittleEndian.PutUint64(value[8:], ^number)
	return value
}

func run(ctx context.Context, address, name string, keys uint64, duration time.Duration) error {
	client, err := mcas.Connect(ctx, address)
	if err != nil {
		return err
	}
	defer client.Close()
	pool, err := client.CreatePool(ctx, name, int64(256*keys))
	number, value := new(uint64), new([16]byte)
	key := unsafe.String((*byte)(unsafe.Pointer(number)), 8) // as the other languages do, with no allocation
	for ; *number < keys && err == nil; *number++ {
		*value = valueOf(*number)
		err = pool.Put(ctx, key, value[:])
	}
	calls, start := 0, time.Now()
	for ; err == nil && (calls%callsPerLook != 0 || time.Since(start) < duration); calls++ {
		*number = rand.Uint64N(keys)
		if _, err = pool.GetInto(ctx, key, value[:]); err == nil && *value != valueOf(*number) {
			err = fmt.Errorf("key %d has the wrong value", *number)
		}
	}
	if err == nil {
		fmt.Println(float64(time.Since(start)) / float64(calls))
	}
	return err
}
