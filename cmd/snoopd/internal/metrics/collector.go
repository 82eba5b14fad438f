package metrics

import (
	"fmt"
	"slices"

	"github.com/prometheus/client_golang/prometheus"

	"snoopd/bridge"
	"snoopd/cmd/snoopd/internal/render"
)

func desc(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc("snoopd_"+name, help, labels, nil)
}

var (
	datapathInfo = desc("datapath_info", "The datapath in use.", "datapath")
	warnings     = desc("warnings", "Warnings in snoopd status.")
	kernelMemory = desc("kernel_map_bytes", "Memory of the BPF maps.")

	portUp       = desc("port_up", "Whether the port's link is up.", "port")
	portRouter   = desc("port_router", "Whether the port is an IGMP router port on some VLAN.", "port")
	portGroups   = desc("port_groups", "Groups on the port.", "port")
	portFrames   = desc("port_frames_total", "Frames received and sent.", "port", "direction")
	portBytes    = desc("port_bytes_total", "Bytes received and sent.", "port", "direction")
	portDrops    = desc("port_drops_total", "Frames dropped.", "port", "reason")
	portRefusals = desc("port_refusals_total", "Joins and messages refused by a setting or a limit.", "port", "reason")

	messagesByProtocol = map[string]*prometheus.Desc{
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

// collector is a prometheus.Collector of the switch's status.
type collector struct{ Deps }

// Describe sends nothing, which makes this an unchecked collector: its series change with the ports.
func (collector) Describe(chan<- *prometheus.Desc) {}

// Collect sends the series of one scrape.
func (c collector) Collect(out chan<- prometheus.Metric) {
	status, err := c.Status()
	if err != nil {
		out <- prometheus.NewInvalidMetric(datapathInfo, err)
		return
	}

	s := scrape(out)
	s.gauge(datapathInfo, 1, string(status.Datapath))
	s.gauge(warnings, len(status.Warnings))
	s.gauge(kernelMemory, int(status.KernelMemory))

	for _, table := range status.Tables {
		s.gauge(tableEntries, table.Used, table.Table)
		s.gauge(tableLimit, table.Limit, table.Table)
		s.counter(tableOverflows, table.Overflows, table.Table)
	}

	s.ports(status.Ports)
	s.queriers(status, c.VLANConfigured)
}

// scrape takes the series of one request.
type scrape chan<- prometheus.Metric

func (s scrape) gauge(d *prometheus.Desc, value int, labels ...string) {
	s <- prometheus.MustNewConstMetric(d, prometheus.GaugeValue, float64(value), labels...)
}

func (s scrape) flag(d *prometheus.Desc, on bool, labels ...string) {
	value := 0
	if on {
		value = 1
	}
	s.gauge(d, value, labels...)
}

func (s scrape) counter(d *prometheus.Desc, value uint64, labels ...string) {
	s <- prometheus.MustNewConstMetric(d, prometheus.CounterValue, float64(value), labels...)
}

func (s scrape) ports(ports []bridge.Port) {
	used := map[string]bool{}
	for _, port := range ports {
		// One port's escaped name can be another port's real name, and a repeated label would fail the scrape.
		label := render.Safe(port.Name)
		for used[label] {
			label += "'"
		}
		used[label] = true

		s.port(label, port)
	}
}

func (s scrape) port(label string, port bridge.Port) {
	s.flag(portUp, port.Up, label)
	s.flag(portRouter, port.Router, label)
	s.gauge(portGroups, port.Groups, label)

	s.counter(portFrames, port.RxFrames, label, "rx")
	s.counter(portFrames, port.TxFrames, label, "tx")
	s.counter(portBytes, port.RxBytes, label, "rx")
	s.counter(portBytes, port.TxBytes, label, "tx")

	for reason, count := range port.Drops {
		s.counter(portDrops, count, label, reason)
	}
	for reason, count := range port.Refused {
		s.counter(portRefusals, count, label, reason)
	}
	for _, m := range port.Messages {
		s.counter(messagesByProtocol[m.Protocol], m.Count, label, m.Type, fmt.Sprint(m.Version))
	}
}

// queriers sends one set of series for each protocol on each VLAN that a port or the config names.
func (s scrape) queriers(status bridge.Status, configured func(vlan uint16) bool) {
	// A Linux bridge's settings and `ports add` put ports in VLANs that the config does not name.
	onSomePort := map[uint16]bool{}
	for _, port := range status.Ports {
		onSomePort[port.VLAN] = true
		for _, vlan := range port.Tagged {
			onSomePort[vlan] = true
		}
	}

	type domain struct {
		protocol string
		vlan     uint16
	}
	sent := map[domain]bool{}
	send := func(d domain, self bool, version int) {
		named := onSomePort[d.vlan] || configured(d.vlan)
		if sent[d] || !named {
			return
		}
		sent[d] = true

		vlan := fmt.Sprint(d.vlan)
		s.flag(querierPresent, version != 0, d.protocol, vlan)
		s.flag(querierSelf, self, d.protocol, vlan)
		s.gauge(querierVersion, version, d.protocol, vlan)
	}

	for _, querier := range slices.Concat(status.Queriers, status.MLDQueriers) {
		send(domain{querier.Protocol, querier.VLAN}, querier.Self, querier.Version)
	}
	// A VLAN without a querier is found only among those that flood.
	for _, flooding := range status.Flooding {
		send(domain{flooding.Protocol, flooding.VLAN}, false, 0)
	}
}
