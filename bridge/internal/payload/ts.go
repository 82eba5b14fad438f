package payload

import (
	"encoding/binary"
	"hash/crc32"
	"slices"
)

// From ISO/IEC 13818-1, 2.4.3.
const (
	tsPacketLen = 188
	tsSync      = 0x47
	tsPIDMask   = 0x1fff
	tsNullPID   = 0x1fff

	// In the fourth byte.
	tsHasAdaptation = 0x20
	tsHasPayload    = 0x10
	tsCounterMask   = 0x0f

	tsDiscontinuity = 0x80 // in the adaptation field's flags
)

// tsMeter counts the gaps in the continuity counters of an MPEG transport stream.
// A counter has four bits, so a gap of 15 packets or more is taken for a shorter one.
type tsMeter struct {
	tally
	counters map[uint16]byte // the latest, by PID
	previous uint32          // the checksum of the latest datagram
	odd      int             // datagrams that are no whole transport stream
}

func (m *tsMeter) isTS() bool { return m.received >= 2 && m.odd == 0 }

func (m *tsMeter) add(data []byte, isWhole bool) {
	if m.odd > 0 || !isWhole || len(data)%tsPacketLen != 0 {
		m.odd++
		return
	}

	// A datagram that comes twice would set the counters back.
	checksum := crc32.ChecksumIEEE(data)
	if checksum == m.previous {
		return
	}
	m.previous = checksum

	for packet := range slices.Chunk(data, tsPacketLen) {
		if packet[0] != tsSync {
			m.odd++
			return
		}
		m.follow(packet)
	}
}

func (m *tsMeter) follow(packet []byte) {
	pid := binary.BigEndian.Uint16(packet[1:]) & tsPIDMask
	flags := packet[3]
	if flags&tsHasAdaptation != 0 && packet[4] > 0 && packet[5]&tsDiscontinuity != 0 {
		delete(m.counters, pid)
	}
	if pid == tsNullPID || flags&tsHasPayload == 0 { // these are not numbered
		return
	}

	counter := flags & tsCounterMask
	if last, isKnown := m.counters[pid]; isKnown && counter != last { // a packet may be sent twice
		m.missing += int((counter - last - 1) & tsCounterMask)
	}

	if m.counters == nil {
		m.counters = map[uint16]byte{}
	}
	m.counters[pid] = counter
	m.received++
}
