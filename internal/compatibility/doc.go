// Package compatibility holds today's server to what earlier releases stored and sent. Each file in testdata comes
// from a release, and is never replaced. docs/format.md says how to add one.
package compatibility
