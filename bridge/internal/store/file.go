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

// stateTrailer ends the state file, which is one JSON object. This last key has the CRC-32 of all the bytes before it.
const stateTrailer = ",\n\"crc32\":\"%08x\"}\n"

const writeBuffer = 64 << 10

// Groups calls use with the memberships, a page at a time, since there may be half a million.
type Groups func(use func([]snoop.SavedGroup) error) error

func writeState(file io.Writer, head Head, groups Groups) error {
	head.Version = stateVersion
	text, err := json.Marshal(head)
	if err != nil {
		return err
	}

	sum := crc32.NewIEEE()
	w := bufio.NewWriterSize(io.MultiWriter(file, sum), writeBuffer) // keeps its first error for Flush
	_, _ = w.Write(bytes.TrimSuffix(text, []byte("}")))
	_, _ = w.WriteString(",\"groups\":[\n")
	if err := errors.Join(writeGroups(w, groups), w.WriteByte(']'), w.Flush()); err != nil {
		return err
	}

	_, err = fmt.Fprintf(file, stateTrailer, sum.Sum32())
	return err
}

// writeGroups writes the elements of a JSON array, one to a line.
func writeGroups(w *bufio.Writer, groups Groups) error {
	encoder := json.NewEncoder(w)
	separator := ""

	return groups(func(page []snoop.SavedGroup) error {
		for i := range page {
			_, _ = w.WriteString(separator) // Flush returns the error
			separator = ","

			if err := encoder.Encode(&page[i]); err != nil {
				return err
			}
		}
		return nil
	})
}

func parseState(text []byte) (*State, error) {
	var probe struct{ Version int }
	if err := json.Unmarshal(text, &probe); err != nil {
		return nil, damaged(err)
	}
	if probe.Version > stateVersion {
		return nil, fmt.Errorf("it is of the newer format %d, and this snoopd reads up to %d", probe.Version, stateVersion)
	}
	if !hasValidChecksum(text) {
		return nil, damaged(errors.New("wrong checksum"))
	}

	var st State
	if err := json.Unmarshal(text, &st); err != nil {
		return nil, damaged(err)
	}

	var errs []error
	for _, g := range st.Static {
		errs = append(errs, static.CheckStream(g.VLAN, g.Group, g.Sources...))
	}
	if err := errors.Join(errs...); err != nil {
		return nil, damaged(err)
	}
	return &st, nil
}

func hasValidChecksum(text []byte) bool {
	trailerSize := len(fmt.Sprintf(stateTrailer, 0))
	body := text[:max(0, len(text)-trailerSize)]
	return bytes.Equal(text[len(body):], fmt.Appendf(nil, stateTrailer, crc32.ChecksumIEEE(body)))
}

func damaged(cause error) error { return fmt.Errorf("it is damaged (%w)", cause) }
