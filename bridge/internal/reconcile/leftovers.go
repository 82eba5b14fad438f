package reconcile

// This file is about what snoopd has left on interfaces that the switch does not have.

import (
	"errors"
	"maps"
	"slices"

	"snoopd/bridge/internal/attach"
	"snoopd/bridge/internal/netdev"
	"snoopd/fdb"
)

// maxDeparted bounds the undo records of interfaces that have left the namespace, since most never come back.
const maxDeparted = fdb.MaxPorts

// noteDeparture keeps the undo record of an interface that has gone. It may come back, with snoopd's changes still on it.
func (m *Manager) noteDeparture(i *iface) {
	m.departed[i.link.Index] = i.UndoRecord()

	if len(m.departed) > maxDeparted {
		delete(m.departed, slices.Min(slices.Collect(maps.Keys(m.departed))))
	}
}

// mayHaveReturned reports whether a link may be one that has departed.
func (m *Manager) mayHaveReturned(l *netdev.Link) bool {
	_, ok := m.departed.IndexOf(l)
	return ok
}

// settleReturned puts back the departed interfaces that have returned and are no ports, and forgets all that have returned.
func (p *pass) settleReturned() {
	m := p.m
	if len(m.departed) == 0 {
		return
	}

	for _, l := range p.links {
		index, hasReturned := m.departed.IndexOf(&l)
		if !hasReturned {
			continue
		}

		switch stray, err := m.deps.System.Claim(l, false, m.departed); {
		case errors.Is(err, attach.ErrInUse): // it is a port, and that claim has taken over the record
		case err != nil:
			continue // it has not returned after all
		case stray.IsRecalled():
			m.deps.Warn(errors.Join(stray.PutBack(), stray.Release()))
		default:
			m.deps.Warn(stray.Release())
		}
		delete(m.departed, index)
	}
}

// endFormerSwitches puts back the other ports of each stopped switch that the pass has taken over from.
// Their programs would go on sending to this switch's ports, by the VLANs of the old settings.
func (p *pass) endFormerSwitches() {
	owners := []string{p.previous.Owner}
	for _, i := range p.claimedPorts() {
		if i.stage < inService {
			owners = append(owners, i.FormerOwner())
		}
	}

	owners = slices.DeleteFunc(owners, func(owner string) bool { return owner == "" })
	if len(owners) > 0 {
		p.m.deps.Warn(p.m.deps.System.PutBackLeftovers(p.m.departed, owners))
	}
}

// saveUndoRecords saves the records after the first pass, and after each that changes them.
func (m *Manager) saveUndoRecords() {
	records := maps.Clone(m.departed)
	for _, i := range m.ifaces {
		records[i.link.Index] = i.UndoRecord()
	}

	if m.undoRecords == nil || !maps.Equal(records, m.undoRecords) {
		m.undoRecords = records
		m.deps.SaveUndoRecords(records)
	}
}
