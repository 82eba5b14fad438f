package bpf

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// notePrefix is the first word of a Note, and so marks a tc filter as snoopd's.
const notePrefix = "snoopd"

// Note is an interface's undo record: what snoopd has changed there, and must put back. It is kept in the name of the
// clsact filter, so it lasts exactly as long as the changes do. Later releases must be able to read it:
// add words, and never change one.
type Note struct {
	Owner    string   // of a program that outlives its process
	Promisc  bool     // snoopd made the interface promiscuous
	Up       bool     // snoopd brought the interface up
	Features []string // offloads that snoopd turned off
	Bridge   string   // names the switch that snoops on the interface's Linux bridge

	qdisc bool     // snoopd added the clsact qdisc
	xdp   []uint32 // the IDs of snoopd's XDP programs that were attached over netlink
}

// String returns the Note as it is stored.
func (n Note) String() string {
	words := []string{notePrefix}
	if n.Owner != "" {
		words = append(words, "owner="+n.Owner)
	}
	if n.Promisc {
		words = append(words, "promisc")
	}
	if n.Up {
		words = append(words, "up")
	}
	if n.Bridge != "" {
		words = append(words, "bridge="+n.Bridge)
	}
	if n.qdisc {
		words = append(words, "qdisc")
	}

	for _, id := range n.xdp {
		words = append(words, fmt.Sprint("xdp=", id))
	}
	for _, feature := range n.Features {
		words = append(words, "off="+feature)
	}
	return strings.Join(words, " ")
}

// parseNote reports false for the name of another program's filter. It skips the words of later releases.
func parseNote(filterName string) (n Note, ok bool) {
	words := strings.Fields(filterName)
	if len(words) == 0 || words[0] != notePrefix {
		return Note{}, false
	}

	for _, word := range words[1:] {
		key, value, _ := strings.Cut(word, "=")
		switch key {
		case "owner":
			n.Owner = value
		case "promisc":
			n.Promisc = true
		case "up":
			n.Up = true
		case "bridge":
			n.Bridge = value
		case "qdisc":
			n.qdisc = true
		case "off":
			n.Features = append(n.Features, value)
		case "xdp":
			if id, err := strconv.ParseUint(value, 10, 32); err == nil {
				n.xdp = append(n.xdp, uint32(id))
			}
		}
	}
	return n, true
}

// SaveNote stores the Note, if this process has a filter to store it in.
func (h *Hook) SaveNote() error {
	if h.filterProgram == nil {
		return nil
	}
	return h.setFilter(h.filterProgram)
}

// NoteListsXDP reports whether a Note, as it is stored, has an XDP program for snoopd's.
func NoteListsXDP(text string, id uint32) bool {
	note, _ := parseNote(text)
	return slices.Contains(note.xdp, id)
}

// Shown is what an interface shows of the changes that a Note may list.
type Shown struct {
	XDPProgram uint32
	Promisc    bool
	Offloads   map[string]bool // true for those that are on
}

// RecallIfShown restores the Note from a copy, for an interface whose filter is gone.
// It does so only if the interface still shows a change that the copy lists, and reports whether it did.
func (h *Hook) RecallIfShown(text string, shown Shown) bool {
	note, ok := parseNote(text)
	if !ok || h.hasFilter {
		return false
	}

	isNotOff := func(offload string) bool {
		isOn, exists := shown.Offloads[offload]
		return isOn || !exists
	}
	showsOffloads := len(note.Features) > 0 && !slices.ContainsFunc(note.Features, isNotOff)
	showsXDP := slices.Contains(note.xdp, shown.XDPProgram)
	showsPromisc := note.Promisc && shown.Promisc
	if !showsOffloads && !showsXDP && !showsPromisc {
		return false
	}

	h.Note = note
	return true
}

// Recall is RecallIfShown without the offloads.
func (h *Hook) Recall(text string, xdpProgram uint32, promisc bool) {
	h.RecallIfShown(text, Shown{XDPProgram: xdpProgram, Promisc: promisc})
}
