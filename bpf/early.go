package bpf

import (
	"sync/atomic"

	"snoopd/fdb"
)

// Receipt names the early joins that a report has made in the kernel. See early.h. Most reports bear 0, for none.
type Receipt uint8

// ReceiptOf reads the tag that a control frame comes wrapped in.
func ReceiptOf(wrapping fdb.Tag) Receipt { return Receipt(wrapping.TCI >> 12) }

// EndEarlyJoins is called once the table has the verdict on the report that bore a receipt.
func (d *Datapath) EndEarlyJoins(port int, r Receipt) {
	if r == 0 || int(r) > len(d.config.Early) {
		return
	}
	early, mask := &d.config.Early[r-1], uint64(1)<<(port%64)
	if atomic.AndUint64(&early.Ports[port/64], ^mask)&mask != 0 {
		atomic.AddUint32(&d.config.EarlyCount, ^uint32(0))
		atomic.StoreUint64(&early.Until[port], 0) // last, since it lets the next report in
		d.groupsChanged()
	}
}

// endAllEarlyJoins keeps them from passing to the port's next interface.
func (d *Datapath) endAllEarlyJoins(port int) {
	for i := range d.config.Early {
		d.EndEarlyJoins(port, Receipt(i+1))
	}
}
