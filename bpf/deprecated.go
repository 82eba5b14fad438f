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

// MarkToBox has no meaning.
//
// Deprecated: The programs know the daemon's frames by their socket. See [Datapath.SetSender].
const MarkToBox = 0xd59d2000

// UpMark returns a mark that no frame has.
//
// Deprecated: On a Linux bridge, control frames come through [Datapath.Sightings].
func UpMark(ifindex int) uint32 { return ^uint32(ifindex) }

// Ticket returns 0.
//
// Deprecated: Control frames cross a Linux bridge by themselves, so none is given back to it.
func (d *Datapath) Ticket(ifindex int, to fdb.PortSet) uint32 { return 0 }
