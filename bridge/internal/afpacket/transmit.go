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
	lengths  [BatchSize]int // of each frame on the wire
	frames   int
	sent     fdb.Counters
	sendAll  func(fd uintptr) // the method transmit, bound once so that sending allocates nothing
}

var outboxes sync.Pool

func getOutbox() *outbox {
	if o, ok := outboxes.Get().(*outbox); ok {
		return o
	}

	o := &outbox{}
	o.sendAll = o.transmit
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

// send empties a batch's queue for one port into that port's socket.
func (o *outbox) send(b *Batch, port int, outlets *Outlets) {
	o.frames = 0
	for queue := b.queues[port]; queue != 0; queue &= queue - 1 { // each set bit, from the lowest
		s := &b.slots[bits.TrailingZeros64(queue)]
		parts := s.plain[:s.plainParts]
		length := len(s.Data)
		if s.tagLen != 0 && !s.untagged.Has(port) {
			parts = s.tagged[:]
			length += s.tagLen
		}

		o.messages[o.frames].Iov = &parts[0]
		o.messages[o.frames].SetIovlen(len(parts))
		o.lengths[o.frames] = length
		o.frames++
	}
	b.queues[port] = 0

	out := outlets[port].Load()
	if out == nil {
		return
	}
	if err := out.Sender.raw.Control(o.sendAll); err != nil {
		return // the socket has been closed
	}
	out.Stats.Add(&o.sent)
}

// transmit writes the messages to a socket, and counts in o.sent what became of them.
func (o *outbox) transmit(fd uintptr) {
	o.sent = fdb.Counters{}

	for i := 0; i < o.frames; {
		n, errno := mmsg(unix.SYS_SENDMMSG, fd, o.messages[i:o.frames])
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
		case unix.EAGAIN: // drop the rest, since a slow port must not hold up the others
			o.sent.Drops[fdb.DropTxError] += uint64(o.frames - i)
			return
		default:
			o.sent.Drops[fdb.DropTxError]++
			i++
		}
	}
}
