package snoop

// sweepAtOnce is how many memberships a flush or a link event forgets before it returns.
const sweepAtOnce = 1024

// roster lists the learned records of one port in one domain, so that all can be
// given up in one step. They are then stale: no longer shown, but still in the
// forwarding table until a sweep forgets them, a few at a time. A report makes a
// stale record good again, with no change to the table.
type roster struct {
	port    *port
	records []*record // the stale ones first
	stale   int
	end     ending // why they are
	due     bool   // they are to be swept now
	queued  bool   // it is in Engine.sweeps
}

func (r *record) stale() bool { return r.roster != nil && int(r.place) < r.roster.stale }

// enrol keeps a learned record on its roster.
func (r *record) enrol() {
	if r.roster != nil {
		return
	}
	p, key := r.port, r.domain.domainKey
	if p.rosters[key] == nil {
		p.rosters[key] = &roster{port: p}
	}
	r.roster = p.rosters[key]
	r.place = int32(len(r.roster.records))
	r.roster.records = append(r.roster.records, r)
}

// strike takes a record off its roster, if it is on it.
func (r *record) strike() {
	ro := r.roster
	if ro == nil {
		return
	}
	if r.stale() {
		ro.unstale(r)
	}
	last := len(ro.records) - 1
	ro.swap(int(r.place), last)
	ro.records[last], r.roster = nil, nil
	ro.records = ro.records[:last]
	if last == 0 {
		delete(r.port.rosters, r.domain.domainKey)
	}
}

// revive empties a stale record for a report to fill.
func (r *record) revive() {
	r.roster.unstale(r)
	r.untrackAll()
	*r = record{
		timer: r.timer, groupKey: r.groupKey, port: r.port, domain: r.domain, roster: r.roster, place: r.place,
		static: r.static, applied: r.applied, counted: r.counted, limited: r.limited,
	}
}

func (ro *roster) unstale(r *record) {
	ro.stale--
	ro.port.stale--
	ro.swap(int(r.place), ro.stale)
}

func (ro *roster) swap(i, j int) {
	ro.records[i], ro.records[j] = ro.records[j], ro.records[i]
	ro.records[i].place, ro.records[j].place = int32(i), int32(j)
}

// giveUp makes all records stale, and returns how many were not. ro may be nil.
func (ro *roster) giveUp(end ending) int {
	if ro == nil {
		return 0
	}
	n := len(ro.records) - ro.stale
	ro.stale, ro.end = len(ro.records), end
	ro.port.stale += n
	return n
}

// discard gives up what was learned on p, and has it swept without delay.
func (d *domain) discard(p *port, end ending) {
	ro := p.rosters[d.domainKey]
	ro.giveUp(end)
	d.e.startSweep(ro)
}

func (e *Engine) startSweep(ro *roster) {
	if ro == nil || ro.stale == 0 {
		return
	}
	ro.due = true
	if !ro.queued {
		ro.queued, e.sweeps = true, append(e.sweeps, ro)
	}
}

// pauseSweep spares the records that answers are about to make good.
func (ro *roster) pauseSweep() {
	if ro != nil {
		ro.due = false
	}
}

// sweep forgets up to n stale records.
func (e *Engine) sweep(n int) {
	for len(e.sweeps) > 0 {
		ro := e.sweeps[0]
		for ; ro.due && ro.stale > 0; n-- {
			if n == 0 {
				return
			}
			e.sweepOne(ro)
		}
		ro.due, ro.queued = false, false
		e.sweeps[0], e.sweeps = nil, e.sweeps[1:]
	}
}

func (e *Engine) sweepOne(ro *roster) { e.forget(ro.records[ro.stale-1], ro.end) }

// finishSweeps clears the table of a removed port, whose number is to be used again.
func (e *Engine) finishSweeps(id Port) {
	for _, ro := range e.sweeps {
		for ro.port.id == id && ro.stale > 0 {
			e.sweepOne(ro)
		}
	}
}

// evict forgets one of p's stale records to make room, and reports whether it had any.
func (e *Engine) evict(p *port) bool {
	if p.stale == 0 {
		return false
	}
	for _, ro := range p.rosters {
		if ro.stale > 0 {
			e.sweepOne(ro)
			break
		}
	}
	return true
}
