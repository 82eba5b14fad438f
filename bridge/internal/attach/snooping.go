package attach

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"snoopd/bridge/internal/linuxbridge"
	"snoopd/bridge/internal/netdev"
)

// While a bridge's own snooping is off, the bridge has an altname that says so and names the switch: the
// snooping mark. It lasts as long as the bridge does. A tc filter's name would too, but adding the filter's
// qdisc drops frames for a moment. Later releases must be able to read the mark.
const snoopingMarkPrefix = "snoopd-turned-snooping-off."

// findSnoopingMark returns a link's snooping mark if it has one, and the switch that the mark names.
func findSnoopingMark(l netdev.Link) (mark, owner string) {
	for _, name := range l.AltNames {
		if rest, ok := strings.CutPrefix(name, snoopingMarkPrefix); ok {
			owner, _, _ = strings.Cut(rest, ".")
			return name, owner
		}
	}
	return "", ""
}

// Snooping turns a Linux bridge's own snooping off, until the bridge is put back.
type Snooping struct {
	// Permanent is the permanent MDB entries that Stop found.
	Permanent []linuxbridge.GroupEntry
	// Handover is what the bridge is told when its snooping is turned on again.
	Handover linuxbridge.Handover

	link         netdev.Link
	owner        string // names this switch in a new mark
	mark         string // empty unless some snoopd has turned the snooping off
	hasPermanent bool   // Permanent has been read
}

// Snooping returns the control of the interface's own snooping. It does nothing unless the interface is a Linux bridge.
func (i *Interface) Snooping() *Snooping { return &i.snooping }

// Stop turns the snooping off if it is on, and fills Permanent.
func (s *Snooping) Stop() error {
	bridge, err := linuxbridge.Observe(s.link.Index)
	if err != nil {
		return err
	}

	var permanent []linuxbridge.GroupEntry
	switch {
	case bridge.Snooping:
		permanent, err = s.turnOff(bridge)
	case s.mark != "" && !s.hasPermanent: // a killed process left it off
		permanent, err = bridge.PermanentEntries()
	default:
		return nil
	}
	if err != nil {
		return fmt.Errorf("turn off the own snooping of %s: %w", s.link.Name, err)
	}

	s.Permanent = permanent
	s.hasPermanent = true
	return nil
}

// turnOff sets the mark before it makes the change, and returns the permanent entries.
func (s *Snooping) turnOff(bridge linuxbridge.Bridge) ([]linuxbridge.GroupEntry, error) {
	permanent, err := bridge.PermanentEntries()
	if err != nil {
		return nil, err
	}

	if s.mark == "" {
		s.mark = fmt.Sprint(snoopingMarkPrefix, s.owner, ".", bridge.Index)
	}
	if err := s.addMark(); err != nil {
		return nil, err
	}

	return permanent, bridge.StopSnooping()
}

// RepairMark puts the snooping mark back, if the link as last seen has lost it.
func (s *Snooping) RepairMark(l netdev.Link) error {
	if s.mark == "" || slices.Contains(l.AltNames, s.mark) {
		return nil
	}
	return s.addMark()
}

func (s *Snooping) addMark() error {
	err := netlink.LinkAddAltName(device(s.link.Index), s.mark)
	if errors.Is(err, unix.EEXIST) {
		return nil
	}
	return err
}

// resume undoes Stop, that of a killed process too.
func (s *Snooping) resume() error {
	if s.mark == "" {
		return nil
	}

	if err := linuxbridge.ResumeSnooping(s.link.Index, s.Handover); err != nil {
		return err
	}

	_ = netlink.LinkDelAltName(device(s.link.Index), s.mark) // somebody may have removed it
	s.mark = ""
	return nil
}
