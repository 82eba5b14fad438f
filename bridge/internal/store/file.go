package store

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"io"

	"snoopd/bridge/internal/static"
	"snoopd/snoop"
)

// stateVersion is the format of the state file. A later release must go on
// reading every earlier one; bridge/testdata holds a file of each.
const stateVersion = 1

// Head is all of the state file but its groups.
type Head struct {
	Version int `json:"version"`
	// Namespace is the inode of the network namespace, by which Detach finds the ports.
	Namespace uint64            `json:"namespace"`
	Ports     []string          `json:"ports"`
	VLANs     []snoop.SavedVLAN `json:"vlans"`
	Static    []static.Group    `json:"static"`
}

// State is the state file.
type State struct {
	Head
	Groups []snoop.SavedGroup `json:"groups"`
}

// The file is one JSON object. Its last member is the CRC-32 of all the bytes before it.
const stateTrailer = ",\n\"crc32\":\"%08x\"}\n"

// Groups gives use the memberships a page at a time: there may be half a million.
type Groups func(use func([]snoop.SavedGroup) error) error

func writeState(file io.Writer, head Head, groups Groups) error {
	sum := crc32.NewIEEE()
	w := bufio.NewWriterSize(io.MultiWriter(file, sum), 64<<10) // keeps its first error for Flush
	head.Version = stateVersion
	text, err := json.Marshal(head)
	if err != nil {
		return err
	}
	_, _ = w.Write(text[:len(text)-1])
	_, _ = w.WriteString(",\"groups\":[\n")
	encoder, first := json.NewEncoder(w), true
	err = groups(func(page []snoop.SavedGroup) error {
		for i := range page {
			if !first {
				_ = w.WriteByte(',')
			}
			first = false
			if err := encoder.Encode(&page[i]); err != nil {
				return err
			}
		}
		return nil
	})
	if err := errors.Join(err, w.WriteByte(']'), w.Flush()); err != nil {
		return err
	}
	_, err = fmt.Fprintf(file, stateTrailer, sum.Sum32())
	return err
}

func parseState(text []byte) (*State, error) {
	var probe struct{ Version int }
	if err := json.Unmarshal(text, &probe); err != nil {
		return nil, fmt.Errorf("it is damaged (%w)", err)
	}
	if probe.Version > stateVersion {
		return nil, fmt.Errorf("it is of the newer format %d, and this snoopd reads up to %d", probe.Version, stateVersion)
	}
	body := text[:max(0, len(text)-len(fmt.Sprintf(stateTrailer, 0)))]
	if !bytes.Equal(text[len(body):], fmt.Appendf(nil, stateTrailer, crc32.ChecksumIEEE(body))) {
		return nil, errors.New("it is damaged (wrong checksum)")
	}
	var st State
	err := json.Unmarshal(text, &st)
	for _, g := range st.Static {
		err = errors.Join(err, static.CheckStream(g.VLAN, g.Group, g.Sources...))
	}
	if err != nil {
		return nil, fmt.Errorf("it is damaged (%w)", err)
	}
	return &st, nil
}
