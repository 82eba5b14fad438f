package guest

import (
	"encoding/xml"
	"os"
	"path/filepath"
	"regexp"

	"snoopd/cmd/snoopd/internal/farend"
)

const (
	// libvirtStates matches the file that libvirt keeps for each running domain, in a folder for each driver.
	libvirtStates = "/run/libvirt/*/*.xml"
	proxmoxDir    = "/etc/pve"
)

func (d *Directory) readLibvirt(pattern string) {
	paths, _ := filepath.Glob(pattern) // the pattern is valid

	for _, path := range paths {
		var state struct {
			Name    string `xml:"domain>name"`
			Targets []struct {
				Device string `xml:"dev,attr"`
			} `xml:"domain>devices>interface>target"`
		}

		text, err := os.ReadFile(path)
		if err != nil || xml.Unmarshal(text, &state) != nil {
			continue
		}
		for _, target := range state.Targets {
			d.name(target.Device, libvirt, state.Name)
		}
	}
}

var (
	// proxmoxPort matches the interfaces that Proxmox names after a guest's ID, with its firewall and without.
	proxmoxPort = regexp.MustCompile(`^(?:tap|veth|fwln|fwpr)(\d{3,})[ip]\d+$`)
	// proxmoxName matches the name of a VM, or of a container. Those of its snapshots come later in the file.
	proxmoxName = regexp.MustCompile(`(?m)^(?:name|hostname):[ \t]*(\S+)`)
)

func (d *Directory) readProxmox(ends []farend.End, dir string) {
	for _, end := range ends {
		match := proxmoxPort.FindStringSubmatch(end.Port)
		if match == nil {
			continue
		}
		id := match[1]

		for _, kind := range []string{"qemu-server", "lxc"} {
			config, err := os.ReadFile(filepath.Join(dir, kind, id+".conf"))
			if err != nil {
				continue
			}

			d.name(end.Port, proxmox, id)
			if name := proxmoxName.FindSubmatch(config); name != nil {
				d.name(end.Port, proxmox, string(name[1]))
			}
		}
	}
}
