package bpf

import "snoopd/fdb"

// Receipt has no meaning.
//
// Deprecated: The programs leave every join to the daemon, and issue no receipts.
type Receipt uint8

// ReceiptOf returns 0.
//
// Deprecated: The programs leave every join to the daemon, and issue no receipts.
func ReceiptOf(wrapping fdb.Tag) Receipt { return 0 }

// EndEarlyJoins does nothing.
//
// Deprecated: The programs leave every join to the daemon, so there is none to end.
func (d *Datapath) EndEarlyJoins(port int, r Receipt) {}
