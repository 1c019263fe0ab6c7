// Package apitest holds the Go packages that are API to the listings in its testdata.
package apitest
