// Package watch tests the daemon as its users meet it: the binary against the real
// kernel, the unit under a real systemd, and the packages.
package watch
