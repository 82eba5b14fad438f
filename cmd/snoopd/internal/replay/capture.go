package replay

import (
	"bufio"
	"bytes"
	"cmp"
	"compress/gzip"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"math/bits"
	"strings"
	"time"

	"snoopd/cmd/snoopd/internal/pcapng"
)

// The files are read here because gopacket's readers keep link types in 8 bits,
// which loses Linux cooked v2 (276), and allocate whatever length a file claims.

const (
	maxBlock      = 16 << 20
	maxInterfaces = 1 << 16

	blockSection    = 0x0a0d0d0a
	blockInterface  = 1
	blockPacket     = 2 // obsolete
	blockSimple     = 3
	blockStatistics = 5
	blockEnhanced   = 6
)

// record is a captured frame. Its data is valid until the next is read.
type record struct {
	time time.Time // zero if the file does not say
	link uint16
	data []byte
	port string // the name of its interface, if the file tells them apart
	out  bool   // it is known to have been sent
}

type captureInterface struct {
	name      string
	link      uint16
	perSecond uint64
	offset    int64
}

func (i captureInterface) time(ticks uint64) time.Time {
	hi, lo := bits.Mul64(ticks%i.perSecond, 1e9)
	ns, _ := bits.Div64(hi, lo, i.perSecond)
	return time.Unix(int64(min(ticks/i.perSecond, math.MaxUint32))+i.offset, int64(ns))
}

type capture struct {
	in         *bufio.Reader
	order      binary.ByteOrder
	next       func() (record, error) // io.EOF at the end
	interfaces []captureInterface
	buf        []byte

	bySnoopd bool      // the file was written by `snoopd capture`
	end      time.Time // of the capture, if the file has said
}

var errDamaged = errors.New("a length or an interface number in it is impossible")

var otherFormats = []struct{ magic, advice string }{
	{"\x28\xb5\x2f\xfd", "it is compressed with zstd; use `zstdcat FILE | snoopd replay -`"},
	{"\xfd7zXZ", "it is compressed with xz; use `xzcat FILE | snoopd replay -`"},
	{"BZh", "it is compressed with bzip2; use `bzcat FILE | snoopd replay -`"},
	{"\x04\x22\x4d\x18", "it is compressed with lz4; use `lz4cat FILE | snoopd replay -`"},
	{"PK\x03\x04", "it is a zip archive; unpack the capture first"},
	{"snoop\x00", "it is a Solaris snoop file; convert it with `editcap -F pcap`"},
	{"GMBU", "it is a Network Monitor file; convert it with `editcap -F pcap`"},
	{"\x34\xcd\xb2\xa1", "it is in the modified pcap format; convert it with `editcap -F pcap`"},
}

func openCapture(r io.Reader) (*capture, error) {
	c := &capture{in: bufio.NewReaderSize(r, 256<<10)}
	head, err := c.in.Peek(2)
	if bytes.Equal(head, []byte{0x1f, 0x8b}) {
		unzipped, err := gzip.NewReader(c.in)
		if err != nil {
			return nil, fmt.Errorf("its gzip header is damaged: %w", err)
		}
		c.in = bufio.NewReaderSize(unzipped, 256<<10)
	} else if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	head, err = c.in.Peek(24)
	if len(head) == 0 && errors.Is(err, io.EOF) {
		return nil, errors.New("it is empty")
	}
	for _, order := range []binary.ByteOrder{binary.LittleEndian, binary.BigEndian} {
		if len(head) < 4 {
			break
		}
		magic := order.Uint32(head)
		perSecond, pcap := map[uint32]uint64{0xa1b2c3d4: 1e6, 0xa1b23c4d: 1e9}[magic]
		switch {
		case (pcap || magic == blockSection) && err != nil:
			return nil, errors.New("it is cut off inside its header")
		case magic == blockSection:
			c.order, c.next = order, c.nextBlock
			return c, nil
		case pcap:
			c.order, c.next = order, c.nextRecord
			c.interfaces = []captureInterface{{link: uint16(order.Uint32(head[20:])), perSecond: perSecond}}
			_, err = c.in.Discard(len(head))
			return c, errors.Join(err, checkLink(c.interfaces[0].link))
		}
	}
	return nil, notCapture(head)
}

func notCapture(head []byte) error {
	for _, f := range otherFormats {
		if bytes.HasPrefix(head, []byte(f.magic)) {
			return errors.New(f.advice)
		}
	}
	if !bytes.ContainsFunc(head, func(r rune) bool { return r < '\t' }) {
		return errors.New("it is text, not a pcap or pcapng capture; record with `tcpdump -w FILE`")
	}
	return errors.New("it is not a pcap or pcapng capture")
}

// read returns n bytes, which are part of something that has begun.
func (c *capture) read(n uint32) ([]byte, error) {
	if n > maxBlock {
		return nil, errDamaged
	}
	if int(n) > cap(c.buf) {
		c.buf = make([]byte, n)
	}
	_, err := io.ReadFull(c.in, c.buf[:n])
	if errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	return c.buf[:n], err
}

// begin reads the header of a record or block, or finds the end of the file.
func (c *capture) begin(n uint32) ([]byte, error) {
	if _, err := c.in.Peek(1); err != nil {
		return nil, err
	}
	return c.read(n)
}

func (c *capture) nextRecord() (record, error) {
	head, err := c.begin(16)
	if err != nil {
		return record{}, err
	}
	i := c.interfaces[0]
	r := record{time: i.time(uint64(c.order.Uint32(head))*i.perSecond + uint64(c.order.Uint32(head[4:]))), link: i.link}
	r.data, err = c.read(c.order.Uint32(head[8:]))
	return r, err
}

func (c *capture) nextBlock() (record, error) {
	for {
		kind, body, err := c.readBlock()
		switch {
		case err != nil:
			return record{}, err
		case kind == blockSection && len(body) >= 16:
			const optionApplication = 4
			c.bySnoopd = string(c.options(body[16:])[optionApplication]) == pcapng.Application
		case kind == blockStatistics && len(body) >= 12 && c.order.Uint32(body) < uint32(len(c.interfaces)):
			c.end = c.interfaces[c.order.Uint32(body)].time(c.ticks(body[4:]))
		case kind == blockInterface && len(body) >= 8 && len(c.interfaces) < maxInterfaces:
			c.interfaces = append(c.interfaces, c.parseInterface(body))
		case kind == blockSimple && len(body) >= 4 && len(c.interfaces) > 0:
			return record{link: c.interfaces[0].link, data: body[4:]}, nil
		case (kind == blockEnhanced || kind == blockPacket) && len(body) >= 20:
			index, length := c.order.Uint32(body), c.order.Uint32(body[12:])
			if kind == blockPacket {
				index = uint32(c.order.Uint16(body))
			}
			if index >= uint32(len(c.interfaces)) || length > uint32(len(body)-20) {
				return record{}, errDamaged
			}
			i := c.interfaces[index]
			const optionFlags, outbound = 2, 2
			flags := c.options(body[min(len(body), 20+int(length+3)&^3):])[optionFlags]
			out := len(flags) == 4 && c.order.Uint32(flags)&3 == outbound
			return record{time: i.time(c.ticks(body[4:])), link: i.link, data: body[20:][:length], port: i.name, out: out}, nil
		}
	}
}

func (c *capture) ticks(b []byte) uint64 {
	return uint64(c.order.Uint32(b))<<32 | uint64(c.order.Uint32(b[4:]))
}

// options returns a block's by their codes. They are valid until the next block is read.
func (c *capture) options(b []byte) (options map[uint16][]byte) {
	for len(b) >= 4 {
		code, length := c.order.Uint16(b), int(c.order.Uint16(b[2:]))
		b = b[4:]
		if code == 0 || length > len(b) {
			break
		}
		if options == nil {
			options = map[uint16][]byte{}
		}
		options[code], b = b[:length], b[min(len(b), (length+3)&^3):]
	}
	return options
}

func (c *capture) readBlock() (kind uint32, body []byte, err error) {
	head, err := c.begin(8)
	if err != nil {
		return 0, nil, err
	}
	kind = c.order.Uint32(head)
	if kind == blockSection {
		c.order, c.interfaces = binary.LittleEndian, nil
		if magic, _ := c.in.Peek(1); len(magic) == 1 && magic[0] == 0x1a {
			c.order = binary.BigEndian
		}
	}
	length := c.order.Uint32(head[4:])
	if length < 12 {
		return 0, nil, errDamaged
	}
	body, err = c.read(length - 8)
	if err != nil {
		return 0, nil, err
	}
	if c.order.Uint32(body[len(body)-4:]) != length {
		return 0, nil, errDamaged
	}
	return kind, body[:len(body)-4], nil
}

func (c *capture) parseInterface(body []byte) captureInterface {
	const optionName, optionResolution, optionOffset = 2, 9, 14
	options := c.options(body[8:])
	i := captureInterface{link: c.order.Uint16(body), perSecond: 1e6}
	i.name = cmp.Or(strings.TrimRight(string(options[optionName]), "\x00"), fmt.Sprint("interface", len(c.interfaces)))
	switch resolution := options[optionResolution]; {
	case len(resolution) != 1:
	case resolution[0] >= 0x80:
		i.perSecond = 1 << min(resolution[0]&0x7f, 63)
	default:
		i.perSecond = uint64(math.Pow10(int(min(resolution[0], 18))))
	}
	if offset := options[optionOffset]; len(offset) == 8 {
		i.offset = int64(int32(c.order.Uint64(offset)))
	}
	return i
}
