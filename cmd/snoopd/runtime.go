package main

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"time"
)

// A collection can hold a join up for milliseconds when the cores are busy. So
// the heap may grow to heapFloor through a burst, and is tidied once it is quiet.
const (
	heapFloor   = 64 << 20
	memoryLimit = 340 << 20
	minPercent  = 50 // a large heap is mostly the table, which is no garbage
	quietBytes  = 8 << 20
	tidyBytes   = 3 << 20
)

// tuneRuntime leaves alone what the environment sets.
func tuneRuntime() {
	if os.Getenv("GOMEMLIMIT") == "" {
		debug.SetMemoryLimit(memoryLimit)
	}
	// With spare threads the kernel shares out the cores. Otherwise a join
	// could wait 10 ms for Go to preempt a busy port.
	if os.Getenv("GOMAXPROCS") == "" {
		runtime.GOMAXPROCS(runtime.GOMAXPROCS(0) + 2)
	}
	if os.Getenv("GOGC") == "" {
		debug.FreeOSMemory() // of the start
		go paceCollector()
	}
}

func paceCollector() {
	samples := []metrics.Sample{
		{Name: "/gc/heap/live:bytes"}, {Name: "/gc/heap/allocs:bytes"}, {Name: "/memory/classes/heap/objects:bytes"},
	}
	percent, before := 0, uint64(0)
	for ; ; time.Sleep(time.Second) {
		metrics.Read(samples)
		live, allocated, held := samples[0].Value.Uint64(), samples[1].Value.Uint64(), samples[2].Value.Uint64()
		if allocated-before < quietBytes && held > live+live/4+tidyBytes {
			debug.FreeOSMemory()
		}
		before = allocated
		// Globals count towards the goal too. Steps of 50 spare needless changes.
		const globals = 5 << 20
		want := int(max(minPercent, (heapFloor-int64(live))*100/(int64(live)+globals)/50*50))
		if want != percent {
			percent = want
			debug.SetGCPercent(percent)
		}
	}
}
