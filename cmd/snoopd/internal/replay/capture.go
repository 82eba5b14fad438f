package replay

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"math/bits"
	"time"
)

// Capture files are read here, and not with gopacket, because its readers keep link types in
// 8 bits, which loses Linux cooked v2 (276), and allocate whatever length a file claims.

const (
	// maxRecordLen is the most that is allocated for one pcap record or pcapng block.
	maxRecordLen  = 16 << 20
	readBufferLen = 256 << 10

	gzipMagic = "\x1f\x8b"
	magicLen  = 4 // of pcap and pcapng

	microsecondsPerSecond = 1e6
	nanosecondsPerSecond  = 1e9
)

var errDamaged = errors.New("a length or an interface number in it is impossible")

// record is a captured frame. Its data is valid until the next record is read.
type record struct {
	time  time.Time // zero if the file does not say
	link  uint16    // the link type
	data  []byte
	iface string // the name of its interface, if the file has names
	out   bool   // the file says that the capturing machine sent it
}

// captureInterface is what a file says about an interface that it was captured on.
type captureInterface struct {
	name           string
	link           uint16
	ticksPerSecond uint64
	offsetSeconds  int64
}

// time converts one of the interface's timestamps.
func (i captureInterface) time(ticks uint64) time.Time {
	seconds := min(ticks/i.ticksPerSecond, math.MaxUint32)

	// With a fine resolution, the product needs more than 64 bits.
	high, low := bits.Mul64(ticks%i.ticksPerSecond, nanosecondsPerSecond)
	nanoseconds, _ := bits.Div64(high, low, i.ticksPerSecond)

	return time.Unix(int64(seconds)+i.offsetSeconds, int64(nanoseconds))
}

// capture is an open pcap or pcapng file.
type capture struct {
	in         *bufio.Reader
	order      binary.ByteOrder
	next       func() (record, error) // returns io.EOF at the end of the file
	interfaces []captureInterface
	buf        []byte

	bySnoopd     bool      // `snoopd capture` wrote the file
	missedFrames bool      // the file says that its capture dropped some
	end          time.Time // when the capture ended, once the file has said so
}

// openCapture finds a file's format. Its errors follow the file's name in a message, so they call the file "it".
func openCapture(file io.Reader) (*capture, error) {
	in, err := decompress(file)
	if err != nil {
		return nil, err
	}

	head, err := in.Peek(pcapFileHeaderLen)
	if len(head) == 0 && errors.Is(err, io.EOF) {
		return nil, errors.New("it is empty")
	}

	order, magic := findMagic(head)
	if order == nil {
		return nil, explainNotCapture(head)
	}
	if err != nil {
		return nil, errors.New("it is cut off inside its header")
	}

	c := &capture{in: in, order: order}
	if magic == blockSection {
		c.next = c.nextPcapng
		return c, nil
	}

	c.next = c.nextPcap
	if err := c.readPcapHeader(); err != nil {
		return nil, err
	}
	return c, nil
}

// decompress returns a buffered reader of a file's content, whether or not the file is gzipped.
func decompress(file io.Reader) (*bufio.Reader, error) {
	in := bufio.NewReaderSize(file, readBufferLen)
	head, err := in.Peek(len(gzipMagic))
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	if string(head) != gzipMagic {
		return in, nil
	}

	unzipped, err := gzip.NewReader(in)
	if err != nil {
		return nil, fmt.Errorf("its gzip header is damaged: %w", err)
	}
	return bufio.NewReaderSize(unzipped, readBufferLen), nil
}

// findMagic returns the byte order in which head begins with the magic number of pcap or pcapng, or else nil.
func findMagic(head []byte) (order binary.ByteOrder, magic uint32) {
	if len(head) < magicLen {
		return nil, 0
	}

	for _, order := range []binary.ByteOrder{binary.LittleEndian, binary.BigEndian} {
		switch magic := order.Uint32(head); magic {
		case pcapMagicMicroseconds, pcapMagicNanoseconds, blockSection:
			return order, magic
		}
	}
	return nil, 0
}

// otherFormats are the files that a user may mistake for a capture that replay can read.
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

// explainNotCapture says what a file that begins with head is, and what to do about it.
func explainNotCapture(head []byte) error {
	for _, format := range otherFormats {
		if bytes.HasPrefix(head, []byte(format.magic)) {
			return errors.New(format.advice)
		}
	}

	isBinary := bytes.ContainsFunc(head, func(r rune) bool { return r < '\t' })
	if !isBinary {
		return errors.New("it is text, not a pcap or pcapng capture; record with `tcpdump -w FILE`")
	}
	return errors.New("it is not a pcap or pcapng capture")
}

// readHeader returns the first n bytes of a record or block, or io.EOF if the file ends before them.
func (c *capture) readHeader(n uint32) ([]byte, error) {
	if _, err := c.in.Peek(1); err != nil {
		return nil, err
	}
	return c.read(n)
}

// read returns n bytes of a record or block that has begun, so the end of the
// file is io.ErrUnexpectedEOF. The bytes are valid until the next read.
func (c *capture) read(n uint32) ([]byte, error) {
	if n > maxRecordLen {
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
