// Package clustertest holds the tests of a cluster under faults: etcd and several servers, each in a network
// namespace of its own. Run them with `make test-cluster`.
// MCAS_TEST_LONG=1 makes the series of random faults twenty times as long.
//
// They need etcd, ip, nft, unshare and nsenter, and either root or user namespaces. All processes and network
// devices live in namespaces that end with the test program.
package clustertest
