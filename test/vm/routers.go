package main

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"time"

	"snoopd/test/lab"
)

// router is a real multicast router, at its default timers.
type router struct {
	name     string
	start    func(*site)
	ssm      bool // it honours source-specific joins
	routesUp bool // it forwards a sender on snoopd to the far host
}

var routers = []router{
	{name: "frr", start: startFRR, ssm: true, routesUp: true},
	{name: "frr-passive", start: startPassiveFRR, ssm: true, routesUp: true},
	{name: "igmpproxy", start: startIgmpproxy},
}

// answersOver is when the router's own kernel has answered the router's query. From then until its next
// hello or query, some 30 s after the first, the router says nothing unasked.
const answersOver = 10500 * time.Millisecond

// settings is a config file for snoopd.
type settings struct {
	name, config string
	warnsOfProxy bool
}

var (
	defaults = settings{name: "defaults"}
	proxies  = []settings{
		{name: "proxy-no-address", config: "[igmp]\nproxy = true\n", warnsOfProxy: true},
		// Above the router's address, so the router stays the querier.
		{name: "proxy-address", config: "[igmp]\nproxy = true\nquerier_address = \"10.0.0.2\"\n"},
	}
)

// routerCase is one order of events, on a site of its own.
type routerCase struct {
	router   router
	datapath string
	settings settings
	order    string
	run      func(*trial)
}

func (c routerCase) name() string {
	return strings.Join([]string{c.router.name, c.datapath, c.settings.name, c.order}, "/")
}

func routerCases() (cases []routerCase) {
	for i, r := range routers {
		first := routerCase{router: r, settings: defaults, order: "router-first", run: (*trial).routerFirst}
		last := routerCase{router: r, settings: defaults, order: "router-last", run: (*trial).routerLastThenRestart}
		for _, datapath := range lab.Datapaths {
			first.datapath, last.datapath = datapath, datapath
			cases = append(cases, first, last)
		}
		// The proxy is the same on every datapath, so to save time each router takes one.
		last.datapath = lab.Datapaths[i%len(lab.Datapaths)]
		for _, proxy := range proxies {
			last.settings = proxy
			cases = append(cases, last)
		}
	}
	return cases
}

// testRouters runs the selected cases, and returns the steps that failed.
func testRouters(selected *regexp.Regexp) (failed []string) {
	cases := slices.DeleteFunc(routerCases(), func(c routerCase) bool { return !selected.MatchString(c.name()) })
	if len(cases) == 0 {
		die("no router case matches %q", selected)
	}
	for _, c := range cases {
		t := &trial{routerCase: c}
		finished := runCase(c.name(), c.datapath, func(l *lab.Lab) {
			t.site = newSite(l)
			c.run(t)
		})
		failed = append(failed, t.failed...)
		if !finished {
			failed = append(failed, c.name()+" (did not finish)")
		}
	}
	return failed
}

// trial is a case as it runs.
type trial struct {
	routerCase
	site   *site
	snoopd *lab.Daemon
	failed []string
}

func (t *trial) routerFirst() {
	queried := t.site.startRouter(t.router)
	time.Sleep(time.Until(queried.Add(answersOver)))
	start := time.Now()
	t.startSnoopd()
	t.report(t.name(), t.measureUnaided(start))
}

func (t *trial) routerLastThenRestart() {
	t.startSnoopd()
	t.snoopd.Settle()
	queried := t.site.startRouter(t.router)
	t.report(t.name(), t.site.measure(t.router))

	time.Sleep(time.Until(queried.Add(answersOver)))
	t.snoopd.Stop(syscall.SIGTERM)
	start := time.Now()
	t.snoopd.Launch()
	t.report(t.name()+"/restart", t.measureUnaided(start))
}

func (t *trial) startSnoopd() {
	config := t.site.WriteFile("snoopd.toml", t.settings.config)
	t.snoopd = t.site.box.Run(append([]string{"--config", config}, t.site.ports()...)...)
}

// measureUnaided also requires that the router has not shown itself since snoopd was started, or a pass would be luck.
func (t *trial) measureUnaided(start time.Time) *outcome {
	o := t.site.measure(t.router)
	at, ok := t.site.queries.firstSince(start)
	if ok {
		o.fault("this proves nothing: the router queried %.1f s after snoopd was started", at.Sub(start).Seconds())
	}
	at, ok = t.site.hellos.firstSince(start)
	if ok {
		o.fault("this proves nothing: the router said hello %.1f s after snoopd was started", at.Sub(start).Seconds())
	}
	return o
}

// report adds what snoopd's status must say to a step's outcome, and prints it.
func (t *trial) report(step string, o *outcome) {
	status := t.snoopd.Status()
	warns := slices.ContainsFunc(status.Warnings, func(w string) bool { return strings.Contains(w, "proxy") })
	if warns != t.settings.warnsOfProxy {
		o.fault("status warns of the proxy: %t, want %t", warns, t.settings.warnsOfProxy)
	}
	if string(status.Datapath) != t.datapath {
		o.fault("the datapath is %s: %s", status.Datapath, status.DatapathReason)
	}
	say("%s: %v", step, o)
	if len(o.faults) > 0 {
		fmt.Printf("\tstatus: routers %+v, warnings %q\n", status.Routers, status.Warnings)
		t.failed = append(t.failed, step)
	}
}
