package payload

import (
	"encoding/binary"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
)

func datagram(port uint16, data []byte) []byte {
	ip := make([]byte, 28)
	ip[0] = 0x45
	ip[9] = 17
	binary.BigEndian.PutUint16(ip[22:], port)
	binary.BigEndian.PutUint16(ip[24:], uint16(8+len(data)))
	return append(ip, data...)
}

func rtp(sequence int) []byte {
	return datagram(5004, []byte{0x80, 33, byte(sequence >> 8), byte(sequence), 0, 0, 0, 0, 1, 2, 3, 4})
}

// ts has five packets of one PID, one of another and a null packet.
func ts(n int) []byte {
	packet := func(pid, counter int) []byte {
		return append([]byte{0x47, byte(pid >> 8), byte(pid), 0x10 | byte(counter&15), byte(n)}, make([]byte, 183)...)
	}

	data := slices.Concat(packet(0x101, n), packet(0x1fff, 0))
	for i := range 5 {
		data = append(data, packet(0x100, 5*n+i)...)
	}
	return datagram(5004, data)
}

func TestLoss(t *testing.T) {
	const unknown = -1
	random := rand.New(rand.NewPCG(1, 2))
	noise := func(int) []byte {
		data := make([]byte, 188)
		for i := range data {
			data[i] = byte(random.Uint32())
		}
		return datagram(5004, data)
	}

	each := func(i int) []int { return []int{i} }
	dropTenth := func(i int) []int { return slices.Repeat([]int{i}, min(1, (i+5)%10)) }
	twice := func(i int) []int { return []int{i, i} }

	for name, c := range map[string]struct {
		packet  func(int) []byte
		order   func(int) []int
		payload string
		loss    float64
	}{
		"RTP":               {rtp, each, "RTP", 0},
		"RTP, lossy":        {rtp, dropTenth, "RTP", 0.1},
		"RTP, wrapping":     {func(i int) []byte { return rtp(i + 65000) }, dropTenth, "RTP", 0.1},
		"RTP, twice":        {rtp, twice, "RTP", 0},
		"RTP, out of order": {rtp, func(i int) []int { return []int{i ^ 1} }, "RTP", 0},
		"RTP, restarted":    {rtp, func(i int) []int { return []int{i + i/500*20000} }, "RTP", 0},
		"RTP in IPv6 fragments": {func(i int) []byte {
			return slices.Concat([]byte{0x60, 6: 44, 39: 0}, []byte{17, 0, 0, 1, 7: 0}, rtp(i)[20:])
		}, dropTenth, "RTP", 0.1},
		"MPEG-TS":            {ts, each, "MPEG-TS", 0},
		"MPEG-TS, lossy":     {ts, dropTenth, "MPEG-TS", 0.1},
		"MPEG-TS, twice":     {ts, twice, "MPEG-TS", 0},
		"MPEG-TS, cut short": {func(i int) []byte { return ts(i)[:28+188] }, each, "", unknown},
		"noise":              {noise, each, "", unknown},
		"a constant":         {func(int) []byte { return rtp(7) }, each, "", unknown},
	} {
		var m Meter
		for i := range 1000 {
			for _, n := range c.order(i) {
				m.Add(c.packet(n))
			}
		}

		s := m.Summary()
		loss := float64(unknown)
		if s.Loss != nil {
			loss = *s.Loss
		}
		if s.Payload != c.payload || math.Abs(loss-c.loss) > 1e-9 || !slices.Equal(s.UDPPorts, []uint16{5004}) {
			t.Errorf("%s: %+v with a loss of %v", name, s, loss)
		}
	}
}

func FuzzMeter(f *testing.F) {
	f.Add(rtp(1), rtp(3))
	f.Add(ts(1), ts(3))
	f.Fuzz(func(t *testing.T, a, b []byte) {
		var m Meter
		for _, packet := range [][]byte{a, b, a, a[:len(a)/2]} {
			m.Add(packet)
		}
		if s := m.Summary(); s.Loss != nil && !(*s.Loss >= 0 && *s.Loss < 1) {
			t.Errorf("the loss is %v", *s.Loss)
		}
	})
}
