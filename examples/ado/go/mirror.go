// Mirror is a plugin that repeats every put and erase on a second server, in a pool of the same name.
//
//	go build -buildmode=c-shared -o mirror.so .
//	mcas serve --data data --ado ./mirror.so --ado-signals post-put,post-erase \
//		--ado-param mirror=127.0.0.1:11912 --ado-connect-ports 11912
//
// A client's write returns once the mirror has it too. What is written while the mirror is down is not made up for.
package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	mcas "github.com/mcas-go/mcas/sdk/go"
	"github.com/mcas-go/mcas/server/ado"
	"github.com/mcas-go/mcas/server/ado/goplugin"
)

const timeout = 10 * time.Second

type mirror struct {
	client *mcas.Client
	pool   *mcas.Pool
}

func init() { goplugin.Register(launch) }

func main() {}

func launch(facts ado.Launch) (ado.Plugin, error) {
	address, ok := facts.Params["mirror"]
	if !ok {
		return nil, errors.New("the parameter mirror=HOST:PORT is missing")
	}
	ctx := context.Background()
	// The sandbox allows only TCP.
	client, err := mcas.Connect(ctx, "tcp://"+address, mcas.WithTimeout(timeout))
	if err != nil {
		return nil, fmt.Errorf("cannot reach the mirror: %w", err)
	}
	pool, err := client.CreatePool(ctx, facts.Pool.Name, facts.Pool.Size)
	if err != nil {
		return nil, errors.Join(err, client.Close())
	}
	return &mirror{client, pool}, nil
}

// DoWork implements ado.Plugin.
func (m *mirror) DoWork(work ado.Work) error {
	ctx := context.Background()
	if signal := work.Signal(); signal != ado.PostPut && signal != ado.PostErase {
		return nil
	}
	if value := work.Value(); value != nil {
		return m.pool.Put(ctx, work.Key(), value.Bytes())
	}
	if err := m.pool.Erase(ctx, work.Key()); !errors.Is(err, mcas.ErrKeyNotFound) {
		return err
	}
	return nil
}

// Shutdown implements ado.ShutdownListener.
func (m *mirror) Shutdown() { _ = m.client.Close() }
