package bpf

import (
	"errors"

	"github.com/cilium/ebpf"
)

const sweepBatchSize = 1024

// The keys and values of the hash maps that the programs fill.
type (
	sweptKey interface {
		uint64 | kernelStreamKey
	}
	sweptValue interface {
		kernelStation | kernelTraffic | kernelPortSet
	}
)

// sweepMap shows each entry of a hash map to remove, and deletes those for which it returns true.
// It reads in batches, because iteration key by key starts over when the programs change the map.
func sweepMap[K sweptKey, V sweptValue](m *ebpf.Map, remove func(K, V) bool) error {
	keys := make([]K, sweepBatchSize)
	values := make([]V, sweepBatchSize)
	var cursor ebpf.MapBatchCursor

	for {
		n, lookupErr := m.BatchLookup(&cursor, keys, values, nil)
		for i := range n {
			if !remove(keys[i], values[i]) {
				continue
			}
			if err := ignoreMissing(m.Delete(&keys[i])); err != nil {
				return err
			}
		}

		if lookupErr != nil {
			return ignoreMissing(lookupErr) // a missing key is the end of the map
		}
	}
}

// ignoreMissing returns nil for the error that a map has no such key.
func ignoreMissing(err error) error {
	if errors.Is(err, ebpf.ErrKeyNotExist) {
		return nil
	}
	return err
}
