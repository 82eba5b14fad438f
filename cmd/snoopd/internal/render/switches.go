package render

import (
	"cmp"
	"fmt"

	"snoopd/bridge"
)

// Switch is a row of `snoopd list`.
type Switch struct {
	Name     string              `json:"name"` // empty for the unnamed switch
	Socket   string              `json:"socket"`
	Datapath bridge.Datapath     `json:"datapath"`
	Bridge   *bridge.LinuxBridge `json:"bridge"`
	Ports    int                 `json:"ports"`
	Warnings int                 `json:"warnings"`
	Texts    []string            `json:"-"`               // of the warnings
	Error    string              `json:"error,omitempty"` // why the switch's status could not be read
}

// Switches prints a line for each switch.
func (p *Printer) Switches(switches []Switch) {
	if len(switches) == 0 {
		p.Line(Plain, "no switch is running")
		return
	}

	var rows [][]string
	for _, s := range switches {
		var linuxBridge bridge.LinuxBridge
		if s.Bridge != nil {
			linuxBridge = *s.Bridge
		}
		rows = append(rows, []string{
			cmp.Or(s.Name, "(unnamed)"),
			string(s.Datapath),
			linuxBridge.Name,
			string(linuxBridge.Mode),
			fmt.Sprint(s.Ports),
			formatNonzero(s.Warnings),
			s.Socket,
			s.Error,
		})
	}

	p.table([]string{"NAME", "DATAPATH", "BRIDGE", "MODE", "PORTS", "WARNINGS", "SOCKET", "ERROR"}, rows)
}
