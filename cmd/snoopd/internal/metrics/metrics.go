// Package metrics serves the switch's counters to Prometheus.
//
// It keeps no state: each scrape reads the switch's status once, and turns it into series.
package metrics

import (
	"net"
	"net/http"
	"time"

	dto "github.com/prometheus/client_model/go"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"snoopd/bridge"
	"snoopd/cmd/snoopd/internal/render"
)

const (
	maxConcurrentScrapes = 4

	readTimeout  = 5 * time.Second
	writeTimeout = 30 * time.Second
	idleTimeout  = 2 * time.Minute
)

// Deps is what the metrics need from the daemon.
type Deps struct {
	Status func() (bridge.Status, error)
	// VLANConfigured reports whether the config names a VLAN. A VLAN that neither the config
	// nor a port names gets no series, since any host can create one by sending a tagged frame.
	VLANConfigured func(vlan uint16) bool
}

// Serve serves /metrics on the listener until the returned server is closed.
// switches returns those that run, by their label "switch". The only switch of a process has none, and the key "".
func Serve(listener net.Listener, switches func() map[string]Deps) *http.Server {
	gather := prometheus.GathererFunc(func() ([]*dto.MetricFamily, error) {
		registry := prometheus.NewRegistry()
		registry.MustRegister(collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))

		for name, deps := range switches() {
			labels := prometheus.Labels{}
			if name != "" {
				labels["switch"] = render.Safe(name)
			}
			prometheus.WrapRegistererWith(labels, registry).MustRegister(collector{deps})
		}
		return registry.Gather()
	})

	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(gather, promhttp.HandlerOpts{MaxRequestsInFlight: maxConcurrentScrapes}))

	server := &http.Server{
		Handler:      mux,
		ReadTimeout:  readTimeout,
		WriteTimeout: writeTimeout,
		IdleTimeout:  idleTimeout,
	}
	go func() { _ = server.Serve(listener) }() // returns only when the server is closed
	return server
}
