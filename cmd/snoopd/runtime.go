package main

import (
	"os"
	"runtime"
	"runtime/debug"
)

// memoryLimit keeps the daemon under 400 MiB while it lists a full table.
const memoryLimit = 340 << 20

var defaultThreads = runtime.GOMAXPROCS(0)

// tuneRuntime leaves alone what the environment sets.
func tuneRuntime() {
	if os.Getenv("GOMEMLIMIT") == "" {
		debug.SetMemoryLimit(memoryLimit)
	}

	// With spare threads the kernel shares out the cores.
	// Otherwise a join could wait 10 ms for Go to preempt a busy port.
	if os.Getenv("GOMAXPROCS") == "" {
		runtime.GOMAXPROCS(defaultThreads + 2)
	}

	debug.FreeOSMemory() // loading the BPF programs leaves megabytes of garbage
}
