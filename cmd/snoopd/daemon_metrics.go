package main

import (
	"fmt"
	"net"
	"slices"

	"snoopd/cmd/snoopd/internal/metrics"
	"snoopd/snoop"
)

// listenForMetrics opens the TCP socket of the metrics. Without an address they are off, and the listener is nil.
func listenForMetrics(address string) (net.Listener, error) {
	if address == "" {
		return nil, nil
	}

	listener, err := net.Listen("tcp", address)
	if err != nil {
		return nil, fmt.Errorf("metrics.listen: %w", err)
	}
	return listener, nil
}

// serveMetrics starts to serve on a listener from listenForMetrics.
func (d *daemon) serveMetrics(listener net.Listener) {
	if listener != nil {
		d.metrics = metrics.Serve(listener, func() map[string]metrics.Deps { return map[string]metrics.Deps{"": d.metricsDeps()} })
	}
}

func (d *daemon) metricsDeps() metrics.Deps {
	return metrics.Deps{Status: d.sw.Status, VLANConfigured: d.vlanConfigured}
}

func (d *daemon) stopMetrics() {
	if d.metrics != nil {
		_ = d.metrics.Close() // fails only if it is closed already
		d.metrics = nil
	}
}

// resumeMetrics undoes stopMetrics.
func (d *daemon) resumeMetrics() error {
	listener, err := listenForMetrics(d.settings.Metrics)
	if err != nil {
		return err
	}
	d.serveMetrics(listener)
	return nil
}

// vlanConfigured reports whether a VLAN is there because of the config, and not only because a host sent its tag.
func (d *daemon) vlanConfigured(id uint16) bool {
	d.mu.Lock()
	defer d.mu.Unlock()

	cfg := d.settings.Switch
	if id == 0 || cfg.VLANAware() {
		return true
	}
	return slices.ContainsFunc(cfg.Snoop.VLANs, func(vlan snoop.VLAN) bool { return vlan.ID == id })
}
