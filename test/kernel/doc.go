// Package kernel holds the tests in which the kernel judges mirage-agent's
// findings and scripts, with real packets in network namespaces.
package kernel
