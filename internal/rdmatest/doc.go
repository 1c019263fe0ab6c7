// Package rdmatest tests what is particular to the RDMA transport, with real servers, clients and verbs.
// The tests have the build tag "guest". `make test-guest` runs them on Soft-RoCE, and `make test-hardware`
// on a real card.
package rdmatest
