// Package pcapng writes a switch's frames as a pcapng file, with an interface for each port.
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

// Application marks the files, so that replay knows their interfaces for a switch's ports.
const Application = "snoopd capture"

// Writer writes one file.
type Writer struct {
	out    *bufio.Writer
	blocks *pcapgo.NgWriter
	block  bytes.Buffer // the last that it wrote
	ports  map[string]int
}

func describe(port string) pcapgo.NgInterface {
	return pcapgo.NgInterface{Name: port, LinkType: layers.LinkTypeEthernet, TimestampResolution: 9}
}

// NewWriter begins a file with these ports. Others are added as their frames come.
func NewWriter(out io.Writer, ports []string) (*Writer, error) {
	w := &Writer{out: bufio.NewWriter(out), ports: map[string]int{}}
	first := "none" // a file needs one
	if len(ports) > 0 {
		first = ports[0]
	}
	var err error
	options := pcapgo.NgWriterOptions{SectionInfo: pcapgo.NgSectionInfo{Application: Application}}
	w.blocks, err = pcapgo.NewNgWriterInterface(&w.block, describe(first), options)
	w.ports[first] = 0
	for _, port := range ports {
		if err == nil {
			_, err = w.interfaceOf(port)
		}
	}
	if err != nil {
		return nil, err
	}
	return w, w.Flush()
}

func (w *Writer) interfaceOf(port string) (id int, err error) {
	id, known := w.ports[port]
	if !known {
		id, err = w.blocks.AddInterface(describe(port))
		w.ports[port] = id
	}
	return id, err
}

// pass hands on what the library has written, as edit returns it.
func (w *Writer) pass(edit func([]byte) []byte) error {
	if err := w.blocks.Flush(); err != nil {
		return err
	}
	defer w.block.Reset()
	_, err := w.out.Write(edit(w.block.Bytes()))
	return err
}

func unchanged(blocks []byte) []byte { return blocks }

// Write adds a frame.
func (w *Writer) Write(f bridge.Frame) error {
	id, err := w.interfaceOf(f.Port)
	if err == nil {
		err = w.pass(unchanged)
	}
	if err != nil {
		return err
	}
	info := gopacket.CaptureInfo{Timestamp: f.Time, CaptureLength: len(f.Data), Length: f.Length, InterfaceIndex: id}
	if err := w.blocks.WritePacket(info, f.Data); err != nil {
		return err
	}
	return w.pass(func(block []byte) []byte { return withDirection(block, f.Out) })
}

// withDirection adds the option epb_flags to a packet's block, which the library cannot.
func withDirection(block []byte, out bool) []byte {
	const flags, inbound, outbound = 2, 1, 2
	options := []byte{flags, 0, 4, 0, inbound, 0, 0, 0, 0, 0, 0, 0}
	if out {
		options[4] = outbound
	}
	block = slices.Insert(block, len(block)-4, options...)
	binary.LittleEndian.PutUint32(block[4:], uint32(len(block)))
	binary.LittleEndian.PutUint32(block[len(block)-4:], uint32(len(block)))
	return block
}

// Flush writes out all that has been added.
func (w *Writer) Flush() error {
	if err := w.pass(unchanged); err != nil {
		return err
	}
	return w.out.Flush()
}

// End notes when the capture ended, so that a replay runs its timers up to then.
func (w *Writer) End(at time.Time) error {
	err := w.blocks.WriteInterfaceStats(0, pcapgo.NgInterfaceStatistics{
		LastUpdate: at, PacketsReceived: pcapgo.NgNoValue64, PacketsDropped: pcapgo.NgNoValue64,
	})
	if err != nil {
		return err
	}
	return w.Flush()
}
