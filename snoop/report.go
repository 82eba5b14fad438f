package snoop

import (
	"net/netip"

	"snoopd/igmp"
)

// The hosts of a port with largeTable groups or more may take longer to report them than any query allows.
const largeTable = 256

// reports applies the hosts' reports and leaves to the memberships.
type reports struct {
	*lan
	table    *table
	specific specificQueries
	silence  silence
}

// heard takes a report or leave, and counts its refused records in v. It
// reports whether to pass the message on, which is unless policy refused every record.
func (r reports) heard(p *port, in *Input, v *Verdict) (pass bool) {
	if in.Version == igmp.V1 {
		r.heardV1Host(p)
	}

	var buffer [1]igmp.Record
	records := in.records(&buffer)
	pass = len(records) == 0

	for _, rec := range records {
		why := r.heardRecord(p, in, rec)
		if why != Accepted {
			v.Refused[why]++
			r.refuseJoin(p, rec.Group, in.Source, why)
		}
		pass = pass || why == Accepted || why.isLimit()
	}
	return pass
}

// heardV1Host lengthens the port's resync, since more IGMPv1 hosts may be about to answer.
func (r reports) heardV1Host(p *port) {
	p.v1Until = r.membershipExpiry(igmp.V1)
	r.resync.lengthen(p, r.resyncWait(p))
}

func (r reports) heardRecord(p *port, in *Input, rec igmp.Record) Refusal {
	knownType := rec.Type >= igmp.IsInclude && rec.Type <= igmp.Block
	if !knownType || !r.keeps(rec.Group) {
		return Accepted
	}

	rec.Sources = sorted(rec.Sources)
	mapped, why := applySSM(r.config.SSMMaps, r.cfg.SSMStrict, &rec)
	if why != Accepted {
		return why
	}

	m := r.table.find(p, groupKey{rec.Group, r.vlan})
	if m == nil || !m.learned() || m.stale() {
		if !joins(rec) {
			return Accepted
		}

		m, why = r.table.begin(r.lan, p, rec.Group)
		if why != Accepted {
			return why
		}
		if len(m.owner.groups) >= largeTable {
			r.resync.stillAnswering(r.now, p)
		}
	}

	r.table.track(m, in, rec)
	currentState := in.Kind == igmp.Report && rec.Type <= igmp.IsExclude
	if currentState && r.election.lastQuery > m.born {
		m.noteAnswer()
	}

	end := endedLeave
	if r.applyCompatibility(m, in, &rec, mapped) {
		end = r.applyRecord(m, in.Source, rec)
	}
	r.table.commit(m, in.reportName(), end)
	return Accepted
}

// applyCompatibility is RFC 3376 7.3.2. It reports false for a record to ignore.
func (r reports) applyCompatibility(m *membership, in *Input, rec *igmp.Record, mapped bool) bool {
	switch {
	case in.Kind == igmp.Report && in.Version == igmp.V1:
		m.v1Until = r.membershipExpiry(igmp.V1)
	case in.Kind == igmp.Report && in.Version == igmp.V2:
		m.v2Until = r.membershipExpiry(m.oldestHost(r.now))
	}

	switch mode := m.oldestHost(r.now); {
	case mode == igmp.V3:
	case rec.Type == igmp.Block:
		// Under an SSM map version 2 hosts hold sources too, so blocks still count.
		return mapped && mode == igmp.V2
	case rec.Type == igmp.ToExclude:
		rec.Sources = nil
	case rec.Type == igmp.ToInclude && mode == igmp.V1:
		// The RFC ignores the whole record, which loses its sources if they were blocked.
		rec.Type = igmp.Allow
	}
	return true
}

// applyRecord runs the state tables and sends their queries. It returns the ending for any source that is lost.
func (r reports) applyRecord(m *membership, host netip.Addr, rec igmp.Record) ending {
	if joins(rec) {
		m.reporter = host
		m.seeded = false
	}

	querySources, queryGroup := m.transition(rec.Type, rec.Sources, r.membershipExpiry(m.oldestHost(r.now)))
	if r.table.limits.limitSources(m) {
		return endedLeave // the port gets every source, so there is nothing to check
	}
	if !queryGroup && len(querySources) == 0 {
		return endedLeave
	}

	r.specific.check(m, querySources, queryGroup)
	r.silence.answerForOthers(m)
	if m.port().cfg.FastLeave && r.table.fastLeave(m) {
		return endedFastLeave
	}
	return endedLeave
}

// refuseJoin records a refused join, for Explain and the event stream.
func (r reports) refuseJoin(p *port, group, host netip.Addr, why Refusal) {
	key := groupKey{group, r.vlan}
	p.history.add(historyEntry{groupKey: key, at: r.now, host: host, refusal: why})

	switch why {
	case RefusedPortFull:
		r.table.limits.overflow(p, faultGroupLimit, key, host, why.text())
	case RefusedTableFull:
		r.table.limits.overflow(p, faultRecordLimit, key, host, why.text())
	default:
		r.emitRefusal(p, group, host, why.text())
	}
}

// refuseMessage records a message of any kind that was refused as a whole.
func (r reports) refuseMessage(p *port, in *Input, why Refusal) {
	if in.Kind == igmp.Report {
		var buffer [1]igmp.Record
		for _, rec := range in.records(&buffer) {
			r.refuseJoin(p, rec.Group, in.Source, why)
		}
		return
	}

	if why == RefusedRouterGuard {
		p.faults[faultRouterGuard].note(r.now, groupKey{vlan: r.vlan}, in.Source)
	}
	r.emitRefusal(p, in.Group, in.Source, in.Kind.String()+": "+why.text())
}

func (r reports) emitRefusal(p *port, group, host netip.Addr, cause string) {
	r.emit(Event{Kind: EventRefused, VLAN: r.vlan, Port: p.cfg.Name, Group: group, Host: host, Cause: cause})
}
