package render

import (
	"cmp"
	"fmt"

	"snoopd/bridge"
)

// Switch is a row of `snoopd list`.
type Switch struct {
	Name     string              `json:"name"` // empty for the unnamed one
	Socket   string              `json:"socket"`
	Datapath bridge.Datapath     `json:"datapath"`
	Bridge   *bridge.LinuxBridge `json:"bridge"`
	Ports    int                 `json:"ports"`
	Warnings int                 `json:"warnings"`
	Error    string              `json:"error,omitempty"` // why it could not be asked
}

// Switches prints a line for each.
func (p *Printer) Switches(switches []Switch) {
	if len(switches) == 0 {
		p.Line(Plain, "no switch is running")
		return
	}
	var rows [][]string
	for _, s := range switches {
		var name, mode string
		if s.Bridge != nil {
			name, mode = s.Bridge.Name, string(s.Bridge.Mode)
		}
		rows = append(rows, []string{
			cmp.Or(s.Name, "(unnamed)"), string(s.Datapath), name, mode, fmt.Sprint(s.Ports), nonzero(s.Warnings), s.Socket, s.Error,
		})
	}
	p.table([]string{"NAME", "DATAPATH", "BRIDGE", "MODE", "PORTS", "WARNINGS", "SOCKET", "ERROR"}, rows)
}
