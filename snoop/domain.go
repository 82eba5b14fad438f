package snoop

// domain puts together the parts that run one protocol on one VLAN.
type domain struct {
	*lan
	table     *table
	proxy     *proxy
	sender    sender
	specific  specificQueries
	silence   silence
	reports   reports
	forwarder forwarder
}

// newDomain starts snooping on a VLAN, if the settings say so.
func newDomain(shared *deps, t *table, key domainKey) *domain {
	l := newLAN(shared, key)

	d := &domain{lan: l, table: t, proxy: newProxy(l, t)}
	d.sender = sender{lan: l, proxy: d.proxy}
	d.specific = specificQueries{lan: l, table: t, sender: d.sender}
	d.silence = silence{lan: l, table: t, sender: d.sender}
	d.reports = reports{lan: l, table: t, specific: d.specific, silence: d.silence}
	d.forwarder = forwarder{lan: l, table: t, proxy: d.proxy}
	l.groupChanged = d.proxy.updateGroup

	d.handle(control.configure)
	return d
}

// handle runs an event that may change the election, the router ports or a resync, and then brings
// all that derives from them up to date. It is the only source of a control, so no event can omit that.
//
// It looks at every port, so a listener's report does not come this way.
func (d *domain) handle(event func(control)) {
	c := control{lan: d.lan, table: d.table, proxy: d.proxy, sender: d.sender}
	event(c)

	c.assignRoles()
	d.proxy.sync()
	d.forwarder.publish()

	next := min(d.election.deadline(), d.routers.deadline(), d.resync.deadline(), d.proxy.deadline())
	d.domainTimers.set(&d.timer, next)
}

// hasPorts reports whether any port is in the VLAN.
func (d *domain) hasPorts() bool {
	for range d.vlanPorts {
		return true
	}
	return false
}
