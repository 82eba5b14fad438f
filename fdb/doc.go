// Package fdb is snoopd's forwarding database. It answers one question: by which
// ports does this frame leave? For that it holds the MAC table, the multicast
// group table, and the settings of the ports and VLANs.
//
// The package is snoopd's own plumbing, and is not meant for other programs. Use
// package bridge to run a switch, or package snoop for the protocol alone.
//
// The packet datapath calls [Table.Decide] for each frame. The kernel datapaths
// make the same decision in C (bpf/decide.h), from a [Mirror] of the tables.
//
// One goroutine changes a [Table]. Any number may decide from it at the same
// time, without a lock.
package fdb
