// Package guest holds the tests that need DAX, a power loss or a control group of their own.
//
// They have the build tag guest, and run only in the emulated machine that the script run boots.
// `make test-guest` builds them and calls the script suite, which says what runs in which boot.
package guest
