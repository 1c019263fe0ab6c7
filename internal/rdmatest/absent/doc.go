// Package absent tests the server and the C library on a machine that has no rdma-core.
package absent
