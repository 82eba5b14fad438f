package replay

import (
	"encoding/binary"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"snoopd/cmd/snoopd/internal/pcapng"
)

// maxInterfaces is the most interfaces that are read from one section of a file.
const maxInterfaces = 1 << 16

// The types of pcapng's blocks.
const (
	blockSection    = 0x0a0d0d0a
	blockInterface  = 1
	blockPacket     = 2 // obsolete
	blockSimple     = 3
	blockStatistics = 5
	blockEnhanced   = 6
)

// A block is its type, its length, its body and its length again.
const (
	blockLengthAt   = 4
	blockHeaderLen  = 8
	blockTrailerLen = 4

	// bigEndianMark is the first byte of a section's body, 0x1a2b3c4d, if the section is big-endian.
	bigEndianMark = 0x1a
)

// The length of the fixed fields at the start of each type's body, and the offsets of some of those fields.
const (
	sectionFieldsLen    = 16
	interfaceFieldsLen  = 8
	simpleFieldsLen     = 4
	statisticsFieldsLen = 12
	packetFieldsLen     = 20

	timestampAt   = 4  // in a packet or statistics block
	capturedLenAt = 12 // in a packet block
)

// An option is its code, its length and its padded value.
const (
	optionLengthAt  = 2
	optionHeaderLen = 4

	optionEnd                 = 0
	optionSectionApplication  = 4
	optionInterfaceName       = 2
	optionInterfaceResolution = 9
	optionInterfaceOffset     = 14
	optionPacketFlags         = 2
	optionInterfaceDrops      = 5
	optionSystemDrops         = 7

	flagsLen           = 4
	flagsDirectionMask = 0b11
	flagsOutbound      = 0b10

	offsetLen = 8
)

// nextPcapng returns the next frame of a pcapng file, and takes note of the blocks before it.
// It skips a block of an unknown type, and one that is too short for its type.
func (c *capture) nextPcapng() (record, error) {
	for {
		kind, body, err := c.readBlock()
		if err != nil {
			return record{}, err
		}

		switch kind {
		case blockSection:
			c.noteSection(body)
		case blockInterface:
			c.noteInterface(body)
		case blockStatistics:
			c.noteStatistics(body)
		case blockSimple:
			if len(body) >= simpleFieldsLen && len(c.interfaces) > 0 {
				return record{link: c.interfaces[0].link, data: body[simpleFieldsLen:]}, nil
			}
		case blockEnhanced, blockPacket:
			if len(body) >= packetFieldsLen {
				return c.parsePacket(kind, body)
			}
		}
	}
}

// readBlock returns the next block's type and body. The body is valid until the next block is read.
func (c *capture) readBlock() (kind uint32, body []byte, err error) {
	header, err := c.readHeader(blockHeaderLen)
	if err != nil {
		return 0, nil, err
	}

	// A section's type reads the same in both byte orders, but its length does not.
	kind = c.order.Uint32(header)
	if kind == blockSection {
		c.beginSection()
	}

	length := c.order.Uint32(header[blockLengthAt:])
	if length < blockHeaderLen+blockTrailerLen {
		return 0, nil, errDamaged
	}

	rest, err := c.read(length - blockHeaderLen)
	if err != nil {
		return 0, nil, err
	}

	trailerAt := len(rest) - blockTrailerLen
	if c.order.Uint32(rest[trailerAt:]) != length {
		return 0, nil, errDamaged
	}
	return kind, rest[:trailerAt], nil
}

// beginSection looks ahead for a new section's byte order, and forgets the previous section's interfaces.
func (c *capture) beginSection() {
	c.interfaces = nil

	c.order = binary.LittleEndian
	if mark, _ := c.in.Peek(1); len(mark) == 1 && mark[0] == bigEndianMark {
		c.order = binary.BigEndian
	}
}

// noteSection finds out whether snoopd wrote the section.
func (c *capture) noteSection(body []byte) {
	if len(body) < sectionFieldsLen {
		return
	}

	options := c.parseOptions(body[sectionFieldsLen:])
	c.bySnoopd = string(options[optionSectionApplication]) == pcapng.Application
}

// noteInterface adds an interface. Later blocks refer to it by its position.
func (c *capture) noteInterface(body []byte) {
	if len(body) < interfaceFieldsLen || len(c.interfaces) >= maxInterfaces {
		return
	}

	options := c.parseOptions(body[interfaceFieldsLen:])
	iface := captureInterface{
		name:           strings.TrimRight(string(options[optionInterfaceName]), "\x00"),
		link:           c.order.Uint16(body),
		ticksPerSecond: ticksPerSecond(options[optionInterfaceResolution]),
	}
	if iface.name == "" {
		iface.name = fmt.Sprint("interface", len(c.interfaces))
	}
	if offset := options[optionInterfaceOffset]; len(offset) == offsetLen {
		iface.offsetSeconds = int64(int32(c.order.Uint64(offset)))
	}

	c.interfaces = append(c.interfaces, iface)
}

// ticksPerSecond reads an interface's resolution option, which holds an exponent of 10 or of 2.
func ticksPerSecond(resolution []byte) uint64 {
	const (
		isPowerOf2 = 0x80

		// Higher exponents would overflow.
		maxExponentOf2  = 63
		maxExponentOf10 = 18
	)

	if len(resolution) != 1 {
		return microsecondsPerSecond
	}

	exponent := resolution[0] &^ isPowerOf2
	if resolution[0]&isPowerOf2 != 0 {
		return 1 << min(exponent, maxExponentOf2)
	}
	return uint64(math.Pow10(int(min(exponent, maxExponentOf10))))
}

// noteStatistics takes the time of an interface's statistics as the end of the capture, and notes any drops.
func (c *capture) noteStatistics(body []byte) {
	if len(body) < statisticsFieldsLen {
		return
	}

	if index := c.order.Uint32(body); index < uint32(len(c.interfaces)) {
		c.end = c.timestamp(c.interfaces[index], body)
	}

	options := c.parseOptions(body[statisticsFieldsLen:])
	counts := slices.Concat(options[optionInterfaceDrops], options[optionSystemDrops])
	c.missedFrames = c.missedFrames || slices.ContainsFunc(counts, func(b byte) bool { return b != 0 })
}

// parsePacket reads an enhanced packet block, or the obsolete form, whose interface number is shorter.
func (c *capture) parsePacket(kind uint32, body []byte) (record, error) {
	index := c.order.Uint32(body)
	if kind == blockPacket {
		index = uint32(c.order.Uint16(body))
	}

	length := c.order.Uint32(body[capturedLenAt:])
	rest := body[packetFieldsLen:]
	if index >= uint32(len(c.interfaces)) || length > uint32(len(rest)) {
		return record{}, errDamaged
	}

	iface := c.interfaces[index]
	data, rest := cutPadded(rest, int(length))
	flags := c.parseOptions(rest)[optionPacketFlags]
	return record{
		time:  c.timestamp(iface, body),
		link:  iface.link,
		data:  data,
		iface: iface.name,
		out:   len(flags) == flagsLen && c.order.Uint32(flags)&flagsDirectionMask == flagsOutbound,
	}, nil
}

// timestamp returns the time of a packet or statistics block. It is stored as two words, the high one first.
func (c *capture) timestamp(iface captureInterface, body []byte) time.Time {
	high := uint64(c.order.Uint32(body[timestampAt:]))
	low := uint64(c.order.Uint32(body[timestampAt+4:]))
	return iface.time(high<<32 | low)
}

// parseOptions returns the values of a block's options by their codes. They are valid until the next block is read.
func (c *capture) parseOptions(b []byte) map[uint16][]byte {
	var options map[uint16][]byte // most packets have none, and then nothing is allocated
	for len(b) >= optionHeaderLen {
		code := c.order.Uint16(b)
		length := int(c.order.Uint16(b[optionLengthAt:]))
		b = b[optionHeaderLen:]
		if code == optionEnd || length > len(b) {
			break
		}

		if options == nil {
			options = map[uint16][]byte{}
		}
		options[code], b = cutPadded(b, length)
	}
	return options
}

// cutPadded returns the first length bytes of b, and what follows their padding.
func cutPadded(b []byte, length int) (value, rest []byte) {
	const alignment = 4

	padded := (length + alignment - 1) / alignment * alignment
	return b[:length], b[min(len(b), padded):]
}
