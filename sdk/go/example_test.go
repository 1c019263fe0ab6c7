package mcas_test

import (
	"context"
	"errors"
	"fmt"

	"github.com/mcas-go/mcas/internal/testserver"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

func check(err error) {
	if err != nil {
		panic(err)
	}
}

// examplePool returns an empty pool on a new server, and the function that ends both.
func examplePool() (*mcas.Pool, func()) {
	address, stop := testserver.StartForExample()
	client, err := mcas.Connect(ctx, address)
	check(err)
	pool, err := client.CreatePool(ctx, "example", 32<<20)
	check(err)
	return pool, func() {
		check(client.Close())
		stop()
	}
}

func Example() {
	address, stop := testserver.StartForExample() // in place of `mcas serve`
	defer stop()

	ctx := context.Background()
	client, err := mcas.Connect(ctx, address)
	check(err)
	defer client.Close()
	pool, err := client.CreatePool(ctx, "greetings", 32<<20)
	check(err)

	check(pool.Put(ctx, "en", []byte("hello")))
	value, err := pool.Get(ctx, "en")
	check(err)
	fmt.Printf("%s\n", value)

	_, err = pool.Get(ctx, "fr")
	fmt.Println(errors.Is(err, mcas.ErrKeyNotFound))
	// Output:
	// hello
	// true
}

func ExamplePool_GetDirect() {
	pool, stop := examplePool()
	defer stop()
	check(pool.PutDirect(ctx, "weights", make([]byte, 1<<20)))

	buffer := make([]byte, 4096)
	n, err := pool.GetDirect(ctx, "weights", buffer)
	if errors.Is(err, mcas.ErrInsufficientBuffer) {
		buffer = make([]byte, n)
		n, err = pool.GetDirect(ctx, "weights", buffer)
	}
	fmt.Println(n, err)
	// Output: 1048576 <nil>
}

func ExamplePool_View() {
	pool, stop := examplePool()
	defer stop()
	check(pool.Put(ctx, "k", []byte("first")))

	view, err := pool.View(ctx, "k")
	check(err)
	check(pool.Put(ctx, "k", []byte("second")))
	fmt.Printf("%s\n", view.Bytes())
	check(view.Close(ctx))
	// Output: first
}

func ExamplePool_Keys() {
	pool, stop := examplePool()
	defer stop()
	items := []mcas.Item{{Key: "layer.2"}, {Key: "head"}, {Key: "layer.1"}}
	check(pool.PutMany(ctx, items))
	for _, item := range items {
		check(item.Err)
	}

	for key, err := range pool.Keys(ctx, "prefix:layer.") {
		check(err)
		fmt.Println(key)
	}
	// Output:
	// layer.1
	// layer.2
}
