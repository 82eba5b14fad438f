package guest

import (
	"errors"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"snoopd/cmd/snoopd/internal/farend"
)

func TestVirtualMachines(t *testing.T) {
	dir := t.TempDir()
	for name, text := range map[string]string{
		"qemu/tv.xml": `<!-- generated --><domstatus state='running'><monitor path='x'/><domain type='kvm'><name>tv</name>
			<devices><disk><target dev='vnet1'/></disk><interface type='network'><target dev='vnet0'/></interface></devices>
			</domain></domstatus>`,
		"qemu/broken.xml":      "<domstatus",
		"qemu-server/100.conf": "#name: no\ncores: 2\nname: recorder\n\n[snapshot]\nname: old\n",
		"qemu-server/102.conf": "cores: 2\n",
		"lxc/101.conf":         "hostname: cam\n",
	} {
		path := filepath.Join(dir, name)
		if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, []byte(text), 0o600)); err != nil {
			t.Fatal(err)
		}
	}

	d := &Directory{entries: map[string]*entry{}}
	var ends []farend.End
	for _, port := range []string{"vnet0", "vnet1", "tap100i0", "fwpr100p1", "veth101i0", "tap102i0", "tap103i0"} {
		d.entries[port] = &entry{}
		ends = append(ends, farend.End{Port: port})
	}
	d.name("vnet0", alias, "the television")
	d.readLibvirt(dir + "/*/*.xml")
	d.readProxmox(ends, dir)

	want := map[string]string{"vnet0": "tv", "tap100i0": "recorder", "fwpr100p1": "recorder", "veth101i0": "cam", "tap102i0": "102"}
	if got := d.Names(); !maps.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}

	for name, want := range map[string][]string{"100": {"fwpr100p1", "tap100i0"}, "the tel*": {"vnet0"}, "old": nil, "": nil} {
		if got := d.Ports(name); !slices.Equal(got, want) {
			t.Errorf("%q: got %v, want %v", name, got, want)
		}
	}
}
