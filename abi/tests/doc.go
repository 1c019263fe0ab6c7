// Package tests builds libmcasclient.so, and runs the C programs in sdk/c/tests and examples/c against
// it and a real server.
package tests
