// Package pcapng writes the frames of `snoopd capture` in a form that Wireshark and `snoopd replay` read.
// The file has an interface for each port of the switch, and gives each frame's direction.
package pcapng

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"io"
	"slices"
	"time"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
	"github.com/google/gopacket/pcapgo"

	"snoopd/bridge"
)

// Application marks snoopd's files, so that a replay takes their interfaces to be a switch's ports.
const Application = "snoopd capture"

// From the pcapng specification.
const (
	nanoseconds = 9 // if_tsresol, as a negative power of ten

	// A block has its length after its type, and again at its end.
	blockLenOffset = 4
	blockLenSize   = 4

	optionEnd      = 0 // opt_endofopt
	optionFlags    = 2 // epb_flags
	optionFlagsLen = 4
	flagInbound    = 1
	flagOutbound   = 2
)

// Writer writes one file.
//
// pcapgo cannot write a frame's direction. So it encodes into a buffer, where
// Writer edits each packet block on its way to the file.
type Writer struct {
	encoder      *pcapgo.NgWriter
	encoded      bytes.Buffer
	out          *bufio.Writer
	interfaceIDs map[string]int // by port name
}

// NewWriter begins a file with these ports. Any other port is added at its first frame.
func NewWriter(out io.Writer, ports []string) (*Writer, error) {
	first := "none" // a file needs at least one interface
	if len(ports) > 0 {
		first = ports[0]
	}
	w := &Writer{
		out:          bufio.NewWriter(out),
		interfaceIDs: map[string]int{first: 0},
	}

	options := pcapgo.NgWriterOptions{SectionInfo: pcapgo.NgSectionInfo{Application: Application}}
	encoder, err := pcapgo.NewNgWriterInterface(&w.encoded, describeInterface(first), options)
	if err != nil {
		return nil, err
	}
	w.encoder = encoder

	for _, port := range ports {
		if _, err := w.interfaceID(port); err != nil {
			return nil, err
		}
	}
	return w, w.Flush()
}

func describeInterface(port string) pcapgo.NgInterface {
	return pcapgo.NgInterface{Name: port, LinkType: layers.LinkTypeEthernet, TimestampResolution: nanoseconds}
}

// interfaceID returns the ID of a port's interface, which it adds to the file if it is new.
func (w *Writer) interfaceID(port string) (int, error) {
	if id, ok := w.interfaceIDs[port]; ok {
		return id, nil
	}

	id, err := w.encoder.AddInterface(describeInterface(port))
	if err != nil {
		return 0, err
	}
	w.interfaceIDs[port] = id
	return id, nil
}

// Write adds a frame.
func (w *Writer) Write(frame bridge.Frame) error {
	id, err := w.interfaceID(frame.Port)
	if err != nil {
		return err
	}
	// Empty the buffer, so that it will hold the packet's block alone.
	if err := w.drain(unchanged); err != nil {
		return err
	}

	info := gopacket.CaptureInfo{
		Timestamp:      frame.Time,
		CaptureLength:  len(frame.Data),
		Length:         frame.Length,
		InterfaceIndex: id,
	}
	if err := w.encoder.WritePacket(info, frame.Data); err != nil {
		return err
	}
	return w.drain(func(block []byte) []byte { return withDirection(block, frame.Out) })
}

// drain takes the blocks that have been encoded, and writes what edit makes of them.
func (w *Writer) drain(edit func(blocks []byte) []byte) error {
	if err := w.encoder.Flush(); err != nil {
		return err
	}
	defer w.encoded.Reset()

	_, err := w.out.Write(edit(w.encoded.Bytes()))
	return err
}

func unchanged(blocks []byte) []byte { return blocks }

// withDirection adds the option epb_flags to a packet block that has no options.
func withDirection(block []byte, outbound bool) []byte {
	flags := uint32(flagInbound)
	if outbound {
		flags = flagOutbound
	}

	order := binary.LittleEndian // as pcapgo writes
	options := order.AppendUint16(nil, optionFlags)
	options = order.AppendUint16(options, optionFlagsLen)
	options = order.AppendUint32(options, flags)
	options = order.AppendUint32(options, optionEnd) // with its length of 0

	block = slices.Insert(block, len(block)-blockLenSize, options...)
	order.PutUint32(block[blockLenOffset:], uint32(len(block)))
	order.PutUint32(block[len(block)-blockLenSize:], uint32(len(block)))
	return block
}

// Flush writes out all that has been added.
func (w *Writer) Flush() error {
	if err := w.drain(unchanged); err != nil {
		return err
	}
	return w.out.Flush()
}

// End records when the capture ended, so that a replay runs its timers up to then.
// It also records how many frames the capture missed, so that a replay takes those for no loss.
func (w *Writer) End(at time.Time, missed uint64) error {
	stats := pcapgo.NgInterfaceStatistics{
		LastUpdate:      at,
		PacketsReceived: pcapgo.NgNoValue64,
		PacketsDropped:  missed,
	}
	if err := w.encoder.WriteInterfaceStats(0, stats); err != nil {
		return err
	}
	return w.Flush()
}
