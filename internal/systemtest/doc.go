// Package systemtest holds the slow tests of the whole system: kills under load, damaged files, very large
// values and little memory. Run them with `go test -tags slow ./internal/systemtest`.
package systemtest
