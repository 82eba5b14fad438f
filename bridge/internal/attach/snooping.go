package attach

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"snoopd/bridge/internal/linuxbridge"
	"snoopd/bridge/internal/netdev"
)

// While a bridge's snooping is off it has an altname that says so, and by which switch. That lasts as long
// as the bridge does. A note in a tc filter would too, but adding its qdisc drops frames for a moment.
// Later releases must be able to read it.
const snoopingNotePrefix = "snoopd-turned-snooping-off."

// snoopingNote returns a link's altname of that sort, and the switch that it names.
func snoopingNote(l netdev.Link) (altName, owner string) {
	for _, name := range l.AltNames {
		if rest, ok := strings.CutPrefix(name, snoopingNotePrefix); ok {
			owner, _, _ = strings.Cut(rest, ".")
			return name, owner
		}
	}
	return "", ""
}

// KeepSnoopingNote puts the altname back, if the link as last seen has lost it.
func (h *Held) KeepSnoopingNote(l netdev.Link) error {
	if h.snoopingNote == "" || slices.Contains(l.AltNames, h.snoopingNote) {
		return nil
	}
	if err := netlink.LinkAddAltName(device(l.Index), h.snoopingNote); !errors.Is(err, unix.EEXIST) {
		return err
	}
	return nil
}

// StopSnooping turns a held bridge's own snooping off, until it is put back, and
// reads its permanent entries into Permanent.
func (h *Held) StopSnooping() error {
	b, err := linuxbridge.Observe(h.Link.Index)
	if err != nil || !b.Snooping && (h.readMDB || h.snoopingNote == "") {
		return err
	}
	permanent, err := b.StopSnooping(func() error {
		h.snoopingNote = cmp.Or(h.snoopingNote, fmt.Sprint(snoopingNotePrefix, h.Hook.Note.Bridge, ".", b.Index))
		return h.KeepSnoopingNote(netdev.Link{Index: b.Index})
	})
	if err != nil {
		return fmt.Errorf("turn off the own snooping of %s: %w", h.Link.Name, err)
	}
	h.Permanent, h.readMDB = permanent, true
	return nil
}

// resumeSnooping undoes StopSnooping, that of a killed process too.
func (h *Held) resumeSnooping() error {
	if h.snoopingNote == "" {
		return nil
	}
	if err := linuxbridge.ResumeSnooping(h.Link.Index, h.Bequest); err != nil {
		return err
	}
	_ = netlink.LinkDelAltName(device(h.Link.Index), h.snoopingNote) // somebody may have removed it
	h.snoopingNote = ""
	return nil
}
