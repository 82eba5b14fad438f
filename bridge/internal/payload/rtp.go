package payload

import "encoding/binary"

// From RFC 3550 5.1.
const (
	rtpVersion    = 2
	rtpSequenceAt = 2
	rtpSSRCAt     = 8
	rtpHeaderLen  = 12

	// RTCP may share the port, and has these values in place of the marker and the payload type (RFC 5761 4).
	firstRTCPType = 192
	lastRTCPType  = 223
)

const (
	// A longer step forwards or back is the sender's restart (RFC 3550 A.1).
	maxDropout  = 3000
	maxMisorder = 128

	maxSSRCs = 16
)

// rtpMeter counts the gaps in RTP's sequence numbers. A late packet fills its gap, and a duplicate counts for nothing.
type rtpMeter struct {
	tally
	senders map[uint32]*rtpSender // by SSRC

	// Any payload may look like RTP for a packet. These count the packets that go on as RTP does, and those that do not.
	fitting int
	odd     int
}

type rtpSender struct {
	highest uint16
	missing [maxMisorder]bool // by sequence number, for the latest
}

func (m *rtpMeter) isRTP() bool { return m.fitting >= 2 && m.fitting > 2*m.odd }

func (m *rtpMeter) add(data []byte) {
	if len(data) < rtpHeaderLen || data[0]>>6 != rtpVersion {
		m.odd++
		return
	}
	if data[1] >= firstRTCPType && data[1] <= lastRTCPType {
		return
	}

	sequence := binary.BigEndian.Uint16(data[rtpSequenceAt:])
	ssrc := binary.BigEndian.Uint32(data[rtpSSRCAt:])

	switch sender := m.senders[ssrc]; {
	case sender != nil:
		m.follow(sender, sequence)
	case len(m.senders) == maxSSRCs:
		m.odd++
	default:
		if m.senders == nil {
			m.senders = map[uint32]*rtpSender{}
		}
		m.senders[ssrc] = &rtpSender{highest: sequence}
		m.received++
	}
}

func (m *rtpMeter) follow(s *rtpSender, sequence uint16) {
	step := int(int16(sequence - s.highest))

	switch {
	case step >= maxDropout || step <= -maxMisorder:
		*s = rtpSender{highest: sequence}
		m.odd++
		m.received++

	case step > 0:
		for back := range uint16(min(step, maxMisorder)) {
			s.missing[(sequence-back)%maxMisorder] = back > 0
		}
		s.highest = sequence
		m.missing += step - 1
		m.received++
		if step < maxMisorder {
			m.fitting++
		}

	case s.missing[sequence%maxMisorder]:
		s.missing[sequence%maxMisorder] = false
		m.missing--
		m.received++
	}
}
