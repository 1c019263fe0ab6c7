// Package version holds the release number that every part of MCAS reports.
package version

// Version is the release number. The ABI, wire protocol and pool format have their own.
const Version = "0.1.0"
