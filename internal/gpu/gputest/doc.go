// Package gputest tests the Go client with GPU memory. Its own code plays the application, which
// allocates device memory and queues work on it.
//
// The tests run against the stand-in driver, which they build unless MCAS_TEST_STANDIN names its
// libcuda.so.1. With MCAS_TEST_HARDWARE=1 they use the machine's own driver.
package gputest
