package replication

import (
	"context"
	"errors"
	"sync/atomic"

	"go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
)

// etcdLogin keeps a token for etcd, which forgets it when it expires and at each restart. etcd's own client sends the
// dead token even when it asks for a new one, which etcd 3.4 refuses, and so never recovers.
type etcdLogin struct {
	user, password string
	token          atomic.Pointer[string]
}

const loginMethod = "/etcdserverpb.Auth/Authenticate"

// GetRequestMetadata implements credentials.PerRPCCredentials.
func (l *etcdLogin) GetRequestMetadata(ctx context.Context, _ ...string) (map[string]string, error) {
	request, _ := credentials.RequestInfoFromContext(ctx)
	token := l.token.Load()
	if token == nil || request.Method == loginMethod {
		return nil, nil
	}
	return map[string]string{rpctypes.TokenFieldNameGRPC: *token}, nil
}

// RequireTransportSecurity implements credentials.PerRPCCredentials.
func (l *etcdLogin) RequireTransportSecurity() bool { return false }

func (l *etcdLogin) logIn(ctx context.Context, conn *grpc.ClientConn) error {
	request := &etcdserverpb.AuthenticateRequest{Name: l.user, Password: l.password}
	response, err := etcdserverpb.NewAuthClient(conn).Authenticate(ctx, request, grpc.WaitForReady(true))
	err = rpctypes.Error(err)
	switch {
	case errors.Is(err, rpctypes.ErrAuthNotEnabled):
		l.token.Store(nil)
		return nil
	case err == nil:
		l.token.Store(&response.Token)
	}
	return err
}

// intercept repeats a request with a new token if etcd has refused the old one, and so has not applied it.
func (l *etcdLogin) intercept(ctx context.Context, method string, request, reply any, conn *grpc.ClientConn, invoke grpc.UnaryInvoker, options ...grpc.CallOption) error {
	err := invoke(ctx, method, request, reply, conn, options...)
	if method == loginMethod || !isAboutToken(err) {
		return err
	}
	if err := l.logIn(ctx, conn); err != nil {
		return err
	}
	return invoke(ctx, method, request, reply, conn, options...)
}

func isAboutToken(err error) bool {
	err = rpctypes.Error(err)
	return errors.Is(err, rpctypes.ErrInvalidAuthToken) || errors.Is(err, rpctypes.ErrAuthOldRevision) || errors.Is(err, rpctypes.ErrUserEmpty)
}
