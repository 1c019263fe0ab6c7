// Package securitytest tries every call with every missing right, and every way of proving an identity, on each
// transport of a real server.
package securitytest
