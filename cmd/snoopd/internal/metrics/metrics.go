// Package metrics serves the switch's counters to Prometheus.
package metrics

import (
	"fmt"
	"net"
	"net/http"
	"slices"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"snoopd/bridge"
	"snoopd/cmd/snoopd/internal/render"
)

// Source is where the figures come from.
type Source struct {
	Status func() (bridge.Status, error)
	// Labelled reports whether the configuration names a VLAN. Others get no
	// series, since any host can bring one about by sending a tag.
	Labelled func(vlan uint16) bool
}

// Serve serves /metrics on l until the returned server is closed.
func Serve(l net.Listener, source Source) *http.Server {
	registry := prometheus.NewRegistry()
	registry.MustRegister(source, collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: 4}))
	server := &http.Server{Handler: mux, ReadTimeout: 5 * time.Second, WriteTimeout: 30 * time.Second, IdleTimeout: 2 * time.Minute}
	go func() { _ = server.Serve(l) }() // returns only when closed
	return server
}

func desc(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc("snoopd_"+name, help, labels, nil)
}

var (
	datapath     = desc("datapath_info", "The datapath in use.", "datapath")
	warnings     = desc("warnings", "Warnings in snoopd status.")
	kernelMemory = desc("kernel_map_bytes", "Memory of the BPF maps.")

	portUp     = desc("port_up", "Whether the port's link is up.", "port")
	portRouter = desc("port_router", "Whether the port is an IGMP router port on some VLAN.", "port")
	portGroups = desc("port_groups", "Groups on the port.", "port")
	frames     = desc("port_frames_total", "Frames received and sent.", "port", "direction")
	bytes      = desc("port_bytes_total", "Bytes received and sent.", "port", "direction")
	drops      = desc("port_drops_total", "Frames dropped.", "port", "reason")
	refusals   = desc("port_refusals_total", "Joins and messages refused by a setting or a limit.", "port", "reason")
	messages   = map[string]*prometheus.Desc{
		"igmp": desc("igmp_messages_total", "Valid IPv4 control messages received.", "port", "type", "version"),
		"mld":  desc("mld_messages_total", "Valid IPv6 control messages received.", "port", "type", "version"),
	}

	tableEntries   = desc("table_entries", "Entries in a table.", "table")
	tableLimit     = desc("table_limit", "Entries that a table can hold.", "table")
	tableOverflows = desc("table_overflows_total", "Times that a table's limit was met.", "table")

	querierPresent = desc("querier_present", "Whether the VLAN has a querier.", "protocol", "vlan")
	querierSelf    = desc("querier_self", "Whether snoopd is the querier.", "protocol", "vlan")
	querierVersion = desc("querier_version", "The querier's protocol version; 0 without one.", "protocol", "vlan")
)

// Describe implements prometheus.Collector. The ports change, so it promises nothing.
func (Source) Describe(chan<- *prometheus.Desc) {}

type sink chan<- prometheus.Metric

func (s sink) gauge(d *prometheus.Desc, value int, labels ...string) {
	s <- prometheus.MustNewConstMetric(d, prometheus.GaugeValue, float64(value), labels...)
}

func (s sink) counter(d *prometheus.Desc, value uint64, labels ...string) {
	s <- prometheus.MustNewConstMetric(d, prometheus.CounterValue, float64(value), labels...)
}

func bit(b bool) int {
	if b {
		return 1
	}
	return 0
}

// Collect implements prometheus.Collector.
func (source Source) Collect(out chan<- prometheus.Metric) {
	st, err := source.Status()
	if err != nil {
		out <- prometheus.NewInvalidMetric(datapath, err)
		return
	}
	s := sink(out)
	s.gauge(datapath, 1, string(st.Datapath))
	s.gauge(warnings, len(st.Warnings))
	s.gauge(kernelMemory, int(st.KernelMemory))
	seen := map[string]bool{}
	for _, p := range st.Ports {
		name := render.Safe(p.Name)
		for seen[name] { // another port is really named like this one's escapes
			name += "'"
		}
		seen[name] = true
		s.port(name, p)
	}
	for _, t := range st.Tables {
		s.gauge(tableEntries, t.Used, t.Table)
		s.gauge(tableLimit, t.Limit, t.Table)
		s.counter(tableOverflows, t.Overflows, t.Table)
	}
	source.queriers(s, st)
}

func (s sink) port(name string, p bridge.Port) {
	s.gauge(portUp, bit(p.Up), name)
	s.gauge(portRouter, bit(p.Router), name)
	s.gauge(portGroups, p.Groups, name)
	s.counter(frames, p.RxFrames, name, "rx")
	s.counter(frames, p.TxFrames, name, "tx")
	s.counter(bytes, p.RxBytes, name, "rx")
	s.counter(bytes, p.TxBytes, name, "tx")
	for reason, n := range p.Drops {
		s.counter(drops, n, name, reason)
	}
	for reason, n := range p.Refused {
		s.counter(refusals, n, name, reason)
	}
	for _, m := range p.Messages {
		s.counter(messages[m.Protocol], m.Count, name, m.Type, fmt.Sprint(m.Version))
	}
}

func (source Source) queriers(s sink, st bridge.Status) {
	type place struct {
		protocol string
		vlan     uint16
	}
	carried := map[uint16]bool{} // by a bridge's settings, or `ports add`
	for _, p := range st.Ports {
		for _, vlan := range append([]uint16{p.VLAN}, p.Tagged...) {
			carried[vlan] = true
		}
	}
	told := map[place]bool{}
	tell := func(at place, self bool, version int) {
		if !told[at] && (carried[at.vlan] || source.Labelled(at.vlan)) {
			told[at] = true
			s.gauge(querierPresent, bit(version != 0), at.protocol, fmt.Sprint(at.vlan))
			s.gauge(querierSelf, bit(self), at.protocol, fmt.Sprint(at.vlan))
			s.gauge(querierVersion, version, at.protocol, fmt.Sprint(at.vlan))
		}
	}
	for _, q := range slices.Concat(st.Queriers, st.MLDQueriers) {
		tell(place{q.Protocol, q.VLAN}, q.Self, q.Version)
	}
	for _, f := range st.Flooding { // a VLAN without a querier floods
		tell(place{f.Protocol, f.VLAN}, false, 0)
	}
}
