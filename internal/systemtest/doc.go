// Package systemtest holds the slow tests of the whole system: kills under load, damaged files, very large
// values, little memory, broken clients and a soak. Run them with `go test -tags slow ./internal/systemtest`.
// MCAS_TEST_LONG=1 adds kills, calls and sizes, and makes the soak twenty times as long.
package systemtest
