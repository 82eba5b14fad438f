package afpacket

import (
	"math/bits"
	"sync"

	"golang.org/x/sys/unix"

	"snoopd/fdb"
)

// outbox sends the frames that a batch has for one port, in one system call.
type outbox struct {
	messages [BatchSize]mmsghdr
	lengths  [BatchSize]int
	n        int
	sent     fdb.Counters
	sendAll  func(fd uintptr) // transmit, bound once so that sending allocates nothing
}

var outboxes sync.Pool

func getOutbox() *outbox {
	o, ok := outboxes.Get().(*outbox)
	if !ok {
		o = &outbox{}
		o.sendAll = o.transmit
	}
	return o
}

// Flush sends all that the batch has queued.
func (b *Batch) Flush(outlets *Outlets) {
	o := getOutbox()
	for port := range b.egress.All {
		o.send(b, port, outlets)
	}
	b.egress = fdb.PortSet{}
	outboxes.Put(o)
}

func (o *outbox) send(b *Batch, port int, outlets *Outlets) {
	o.n = 0
	for queue := b.queues[port]; queue != 0; queue &= queue - 1 {
		s := &b.slots[bits.TrailingZeros64(queue)]
		parts, length := s.plain[:s.plainParts], len(s.Data)
		if s.tagLen != 0 && !s.untagged.Has(port) {
			parts, length = s.tagged[:], length+s.tagLen
		}
		o.messages[o.n].Iov, o.lengths[o.n] = &parts[0], length
		o.messages[o.n].SetIovlen(len(parts))
		o.n++
	}
	b.queues[port] = 0
	if out := outlets[port].Load(); out != nil && out.Sender.raw.Control(o.sendAll) == nil {
		out.Stats.Add(&o.sent)
	}
}

func (o *outbox) transmit(fd uintptr) {
	o.sent = fdb.Counters{}
	for i := 0; i < o.n; {
		n, errno := mmsg(unix.SYS_SENDMMSG, fd, o.messages[i:o.n])
		for _, length := range o.lengths[i : i+n] {
			o.sent.TxFrames++
			o.sent.TxBytes += uint64(length)
		}
		i += n
		switch errno {
		case 0:
		case unix.EMSGSIZE:
			o.sent.Drops[fdb.DropTooBig]++
			i++
		case unix.EAGAIN: // a slow port must not hold up the others
			o.sent.Drops[fdb.DropTxError] += uint64(o.n - i)
			return
		default:
			o.sent.Drops[fdb.DropTxError]++
			i++
		}
	}
}
