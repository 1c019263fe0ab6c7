// Package native runs plugins that are written to the C interface of abi/include/mcas_ado.h.
//
// Every slice that the host's Work gives out must lie outside Go's heap: its address goes to the plugin.
package native
