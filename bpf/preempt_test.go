package bpf

import (
	"reflect"
	"slices"
	"testing"

	"github.com/cilium/ebpf"

	"snoopd/fdb"
)

func TestWhichKernelsPreemptPrograms(t *testing.T) {
	for uname, want := range map[[2]string]bool{
		{"6.12.43-rt-amd64", "#1 SMP PREEMPT_RT Debian"}: false,
		{"6.18.0", "#1 SMP PREEMPT_RT"}:                  true,
		{"7.0.1", "#1 SMP PREEMPT_RT"}:                   true,
		{"7.0.1", "#1 SMP PREEMPT_DYNAMIC"}:              false,
	} {
		if got := preemptsPrograms(uname[0], uname[1]); got != want {
			t.Errorf("%v: %v", uname, got)
		}
	}
}

// The marks stand for programs that were preempted while they held those entries.
func TestProgramLeavesAnEntryInUseAlone(t *testing.T) {
	d := loadProbes(t, 10, guardAgainstPreemption)
	settings := fdb.Settings{Active: fdb.PortSet{}.With(0, true).With(1, true)}
	settings.Ports[1].MTU = 1500
	fdb.New(d).SetSettings(settings)

	cpus, err := ebpf.PossibleCPU()
	check(t, err)
	held := slices.Repeat([]kernelFlow{{InUse: 1}}, cpus)
	flows := d.objects.Maps[kernelMapFlows]
	lastSpare := flows.MaxEntries() - 1
	for slot := range lastSpare {
		check(t, flows.Put(slot, held))
	}

	broadcast := slices.Concat(slices.Repeat([]byte{0xff}, 6), []byte{2, 0, 0, 0, 0, 1, 0x88, 0xb5}, make([]byte, 46))
	for _, probe := range []string{kernelProgProbeTc, kernelProgProbeXdp, kernelProgProbeTc} {
		if got, _ := d.probe(t, probe, 0, broadcast, fdb.Tag{}); got.ports != (fdb.PortSet{}).With(1, true) {
			t.Errorf("%s: %+v", probe, got)
		}
	}

	for slot := range lastSpare {
		var got []kernelFlow
		check(t, flows.Lookup(slot, &got))
		if !reflect.DeepEqual(got, held) {
			t.Fatalf("entry %d was overwritten: %+v", slot, got)
		}
	}
}
