package main

import (
	"errors"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strconv"
	"time"

	"snoopd/test/lab"
)

// usage is what must stay flat. Resident memory is not among it, since that swings by 12 MiB between two collections.
type usage struct {
	liveHeapMiB int
	mappedKiB   int // files and shared memory, such as the rings of BPF maps
	kernelKiB   int
	descriptors int
	records     int
	entries     int
}

func (u usage) exceeds(before usage) bool {
	return u.liveHeapMiB > before.liveHeapMiB+2 ||
		u.mappedKiB > before.mappedKiB+4096 ||
		u.kernelKiB > before.kernelKiB+64 ||
		u.descriptors > before.descriptors ||
		u.records+u.entries > 0
}

// traceCollections has Go log each garbage collection, with the heap's size before, after and live: "20->21->9 MB".
var (
	traceCollections = []string{"env", "GODEBUG=gctrace=1"}
	collection       = regexp.MustCompile(`\d+->\d+->(\d+) MB`)
)

func measure(d *lab.Daemon) usage {
	return usage{
		liveHeapMiB: liveHeap(d),
		mappedKiB:   d.ProcStatus("RssFile") + d.ProcStatus("RssShmem"),
		kernelKiB:   int(d.Status().KernelMemory >> 10),
		descriptors: descriptors(d),
		records:     d.Table("records").Used,
		entries:     d.Table("forwarding_entries").Used,
	}
}

// liveHeap returns the least that the next few collections leave, since each also keeps what was allocated during it.
func liveHeap(d *lab.Daemon) int {
	const collections = 3
	earlier := len(d.Log())

	var sizes []int
	d.Eventually(lab.Patience, func() error {
		for range 20 {
			d.Status() // makes garbage
		}

		sizes = nil
		for _, match := range collection.FindAllStringSubmatch(d.Log()[earlier:], -1) {
			size, _ := strconv.Atoi(match[1]) // it is all digits
			sizes = append(sizes, size)
		}
		if len(sizes) < collections {
			return errors.New("the daemon collects no garbage")
		}
		return nil
	})
	return slices.Min(sizes)
}

// descriptors leaves out those of the replicators' taps, which come and go with busy streams.
// It returns the least of a few counts, since saving and answering hold a descriptor for a moment.
func descriptors(d *lab.Daemon) int {
	dir := fmt.Sprintf("/proc/%d/fd/", d.Process.Pid)
	isTap := func(file os.DirEntry) bool {
		target, _ := os.Readlink(dir + file.Name())
		return target == "/dev/net/tun"
	}

	var counts []int
	for range 5 {
		time.Sleep(30 * time.Millisecond)
		files, err := os.ReadDir(dir)
		d.Check(err)
		counts = append(counts, len(slices.DeleteFunc(files, isTap)))
	}
	return slices.Min(counts)
}
