package attach

import (
	"fmt"
	"strings"

	"github.com/vishvananda/netlink"

	"snoopd/bridge/internal/linuxbridge"
	"snoopd/bridge/internal/netdev"
)

// Release 474c446 turns a bridge's own snooping off while it runs, and gives the bridge an altname
// that says so and names the switch: the snooping mark. After a kill both stay.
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

// HasSnoopingMark reports whether a link is a Linux bridge that a killed release has left with its snooping off.
func HasSnoopingMark(l netdev.Link) bool {
	mark, _ := findSnoopingMark(l)
	return mark != ""
}

// ResumeSnooping gives such a bridge its snooping back. It does nothing to any other interface.
func (i *Interface) ResumeSnooping() error {
	if i.snoopingMark == "" {
		return nil
	}

	if err := linuxbridge.ResumeSnooping(i.Link.Index); err != nil {
		return fmt.Errorf("give %s its own snooping back: %w", i.Link.Name, err)
	}

	_ = netlink.LinkDelAltName(device(i.Link.Index), i.snoopingMark) // somebody may have removed it
	i.snoopingMark = ""
	return nil
}
