package e2e

import (
	"fmt"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

// A test costs about half a second of CPU, most of it to start its daemons, and then waits for ten seconds. So many
// must run at once, yet daemons that wait for a CPU miss the deadlines which the tests hold them to.
// admit therefore starts a test whenever the machine has time for it. The flag -parallel is only the upper limit.
const (
	alwaysAdmitted = 8 // tests at once, however busy the machine is
	loadSample     = 100 * time.Millisecond
	minSpareShare  = 0.15
)

var (
	admission sync.Mutex
	running   atomic.Int32
)

// admit waits until the test may start.
func admit(t *testing.T) {
	admission.Lock()
	defer admission.Unlock()

	for running.Load() >= alwaysAdmitted {
		before := readCPUTime(t)
		time.Sleep(loadSample)
		after := readCPUTime(t)
		if float64(after.spare-before.spare) >= minSpareShare*float64(after.total-before.total) {
			break
		}
	}

	running.Add(1)
	t.Cleanup(func() { running.Add(-1) })
}

// cpuTime is in clock ticks since the boot, over all CPUs. Spare time is idle, or went to processes that give way.
type cpuTime struct{ spare, total uint64 }

func readCPUTime(t *testing.T) cpuTime {
	stat, err := os.ReadFile("/proc/stat")
	if err != nil {
		t.Fatal(err)
	}

	var user, nice, system, idle, iowait, irq, softirq, steal uint64
	_, err = fmt.Sscanf(string(stat), "cpu %d %d %d %d %d %d %d %d", &user, &nice, &system, &idle, &iowait, &irq, &softirq, &steal)
	if err != nil {
		t.Fatalf("/proc/stat: %v", err)
	}

	spare := nice + idle + iowait
	return cpuTime{spare: spare, total: spare + user + system + irq + softirq + steal}
}

// shortTests holds the names of the tests that have called inShort.
var shortTests sync.Map

// inShort has a test run under -short too. It must be brief, and need no program but `ip`.
func inShort(t *testing.T) { shortTests.Store(t.Name(), true) }

func skipIfLeftOutOfShort(t *testing.T) {
	t.Helper()
	name, _, _ := strings.Cut(t.Name(), "/")
	if _, ok := shortTests.Load(name); testing.Short() && !ok {
		t.Skip("not among the tests of -short")
	}
}
