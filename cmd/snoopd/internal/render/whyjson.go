package render

import (
	"snoopd/bridge"
	"snoopd/snoop"
)

// whyJSON is `snoopd why --json`. It has one shape, however many switches were searched.
type whyJSON struct {
	Looked  float64        `json:"looked_s"`
	Streams []arrivalJSON  `json:"streams"`
	Notes   []string       `json:"notes"`
	Routers []upstreamJSON `json:"routers"`
	Ports   []fateJSON     `json:"ports"`
}

// whereJSON places a row's port.
type whereJSON struct {
	Guest  string `json:"guest"`
	Switch string `json:"switch,omitempty"`
}

type (
	arrivalJSON struct {
		bridge.Arrival
		whereJSON
	}
	upstreamJSON struct {
		snoop.Upstream
		whereJSON
	}
	fateJSON struct {
		bridge.Fate
		whereJSON
	}
)

// ExplanationsJSON prints the answers of some switches as one object.
func (p *Printer) ExplanationsJSON(answers []Why) error {
	all := whyJSON{Streams: []arrivalJSON{}, Notes: []string{}, Routers: []upstreamJSON{}, Ports: []fateJSON{}}

	for _, w := range answers {
		where := func(port string) whereJSON { return whereJSON{Guest: w.Guests[port], Switch: w.Switch} }

		all.Looked = max(all.Looked, w.Looked)
		all.Notes = append(all.Notes, w.Notes...)
		for _, s := range w.Streams {
			all.Streams = append(all.Streams, arrivalJSON{s, where(s.Ingress)})
		}
		for _, r := range w.Routers {
			all.Routers = append(all.Routers, upstreamJSON{r, where(r.Port)})
		}
		for _, f := range w.Ports {
			all.Ports = append(all.Ports, fateJSON{f, where(f.Port)})
		}
	}
	return JSON(p, all)
}
