package replication

import (
	"context"
	"strings"
	"time"

	"go.etcd.io/etcd/api/v3/mvccpb"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
)

// keyStore is what a node needs of etcd. Keys are given without their group's prefix, and reads are linearizable.
type keyStore interface {
	// logIn comes before the other calls, and again after one of them has failed.
	logIn(ctx context.Context) error
	// register adds a node, and marks it as alive until ctx ends. It refuses if a node that is up has another key.
	register(ctx context.Context, name, keyMark string, record []byte) (admitted bool, err error)
	// read returns one key, or all for the empty one, and etcd's revision.
	read(ctx context.Context, key string) ([]keyValue, int64, error)
	// newest returns the revision of the key that was written last.
	newest(ctx context.Context) (int64, error)
	// write makes the changes if every key in expected is still as it is given there, and returns etcd's revision.
	write(ctx context.Context, expected []keyValue, changes ...keyValue) (done bool, revision int64, err error)
	// watch passes on the changes after a revision, until ctx ends or it loses track.
	watch(ctx context.Context, after int64, take func([]keyValue))
	close()
}

// keyValue is a key as it was read, or as it is to be written.
type keyValue struct {
	key      string
	value    []byte
	revision int64 // of its last change; 0 for a key that does not exist
	// deleted marks a removal. That of a statesKey removes all the states of its pool.
	deleted bool
}

// etcdClient is the keyStore of a real server.
type etcdClient struct {
	client *clientv3.Client
	prefix string
	login  *etcdLogin // nil without a password
	lease  clientv3.LeaseID
}

// newEtcdClient does not wait for etcd.
func newEtcdClient(config clientv3.Config, prefix string) (_ *etcdClient, err error) {
	e := &etcdClient{prefix: prefix}
	config.Logger, config.DialKeepAliveTime, config.DialKeepAliveTimeout = zap.NewNop(), 10*time.Second, etcdTimeout
	config.DialOptions = append(config.DialOptions, grpc.WithConnectParams(grpc.ConnectParams{
		Backoff: backoff.Config{BaseDelay: etcdRetry, Multiplier: 1.5, Jitter: 0.2, MaxDelay: time.Second}, MinConnectTimeout: etcdTimeout,
	}))
	if config.Username != "" {
		e.login = &etcdLogin{user: config.Username, password: config.Password}
		config.Username, config.Password = "", ""
		config.DialOptions = append(config.DialOptions, grpc.WithPerRPCCredentials(e.login), grpc.WithChainUnaryInterceptor(e.login.intercept))
	}
	e.client, err = clientv3.New(config)
	return e, err
}

// call makes one request, with a time limit.
func (e *etcdClient) call(ctx context.Context, request func(context.Context, *clientv3.Client) error) error {
	ctx, cancel := context.WithTimeout(ctx, etcdTimeout)
	defer cancel()
	return request(ctx, e.client)
}

func (e *etcdClient) logIn(ctx context.Context) error {
	if e.login == nil {
		return nil
	}
	return e.call(ctx, func(ctx context.Context, client *clientv3.Client) error {
		return e.login.logIn(ctx, client.ActiveConnection())
	})
}

func (e *etcdClient) register(ctx context.Context, name, keyMark string, record []byte) (admitted bool, _ error) {
	err := e.call(ctx, func(limited context.Context, client *clientv3.Client) error {
		lease, err := client.Grant(limited, aliveSeconds)
		if err != nil {
			return err
		}
		alive := e.prefix + aliveKeys
		add := []clientv3.Op{
			clientv3.OpPut(e.prefix+nodeKeys+name, string(record)),
			clientv3.OpPut(alive+name, keyMark, clientv3.WithLease(lease.ID)),
		}
		allAlike := clientv3.Compare(clientv3.Value(alive), "=", keyMark).WithPrefix() // It fails if there is none.
		none := clientv3.Compare(clientv3.CreateRevision(alive), "=", 0).WithPrefix()
		response, err := client.Txn(limited).If(allAlike).Then(add...).Else(clientv3.OpTxn([]clientv3.Cmp{none}, add, nil)).Commit()
		if err != nil {
			return err
		}
		admitted = response.Succeeded || response.Responses[0].GetResponseTxn().GetSucceeded()
		if !admitted {
			return nil
		}
		e.lease = lease.ID
		renewals, err := client.KeepAlive(ctx, lease.ID)
		if err == nil {
			go func() {
				for range renewals { // It ends with the lease, or with ctx.
				}
			}()
		}
		return err
	})
	return admitted, err
}

func (e *etcdClient) read(ctx context.Context, key string) (found []keyValue, revision int64, _ error) {
	var options []clientv3.OpOption
	if key == "" {
		options = append(options, clientv3.WithPrefix())
	}
	err := e.call(ctx, func(ctx context.Context, client *clientv3.Client) error {
		response, err := client.Get(ctx, e.prefix+key, options...)
		if err != nil {
			return err
		}
		for _, kv := range response.Kvs {
			found = append(found, e.keyValueOf(kv, false))
		}
		revision = response.Header.Revision
		return nil
	})
	return found, revision, err
}

func (e *etcdClient) keyValueOf(kv *mvccpb.KeyValue, deleted bool) keyValue {
	return keyValue{key: strings.TrimPrefix(string(kv.Key), e.prefix), value: kv.Value, revision: kv.ModRevision, deleted: deleted}
}

func (e *etcdClient) newest(ctx context.Context) (revision int64, _ error) {
	err := e.call(ctx, func(ctx context.Context, client *clientv3.Client) error {
		response, err := client.Get(ctx, e.prefix, append(clientv3.WithLastRev(), clientv3.WithKeysOnly())...)
		if err == nil && len(response.Kvs) > 0 {
			revision = response.Kvs[0].ModRevision
		}
		return err
	})
	return revision, err
}

func (e *etcdClient) write(ctx context.Context, expected []keyValue, changes ...keyValue) (done bool, revision int64, _ error) {
	var conditions []clientv3.Cmp
	for _, kv := range expected {
		conditions = append(conditions, clientv3.Compare(clientv3.ModRevision(e.prefix+kv.key), "=", kv.revision))
		if kv.revision != 0 { // An etcd that has been restored gives the same revisions to other values.
			conditions = append(conditions, clientv3.Compare(clientv3.Value(e.prefix+kv.key), "=", string(kv.value)))
		}
	}
	var operations []clientv3.Op
	for _, kv := range changes {
		switch {
		case !kv.deleted:
			operations = append(operations, clientv3.OpPut(e.prefix+kv.key, string(kv.value)))
		case strings.HasPrefix(kv.key, stateKeys) && strings.HasSuffix(kv.key, "/"):
			operations = append(operations, clientv3.OpDelete(e.prefix+kv.key, clientv3.WithPrefix()))
		default:
			operations = append(operations, clientv3.OpDelete(e.prefix+kv.key))
		}
	}
	err := e.call(ctx, func(ctx context.Context, client *clientv3.Client) error {
		response, err := client.Txn(ctx).If(conditions...).Then(operations...).Commit()
		if err == nil {
			done, revision = response.Succeeded, response.Header.Revision
		}
		return err
	})
	return done, revision, err
}

func (e *etcdClient) watch(ctx context.Context, after int64, take func([]keyValue)) {
	ctx, cancel := context.WithCancel(clientv3.WithRequireLeader(ctx))
	defer cancel()
	for response := range e.client.Watch(ctx, e.prefix, clientv3.WithPrefix(), clientv3.WithRev(after+1)) {
		var changes []keyValue
		for _, event := range response.Events {
			changes = append(changes, e.keyValueOf(event.Kv, event.Type == mvccpb.DELETE))
		}
		if len(changes) > 0 {
			take(changes)
		}
	}
}

// close comes after all other calls have returned.
func (e *etcdClient) close() {
	ctx, cancel := context.WithTimeout(context.Background(), etcdRetry)
	defer cancel()
	_, _ = e.client.Revoke(ctx, e.lease) // It would expire anyway.
	_ = e.client.Close()
}
