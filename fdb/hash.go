package fdb

import (
	"hash/maphash"
	"sync/atomic"
)

// hash is a chained hash table that readers and inserters use without a lock. It
// never resizes, so no change waits for the rest of the table. Only one goroutine
// at a time may remove.
type hash[K comparable, V groupState | atomic.Uint64] struct {
	seed    maphash.Seed
	buckets []atomic.Pointer[node[K, V]]
}

type node[K comparable, V groupState | atomic.Uint64] struct {
	next  atomic.Pointer[node[K, V]]
	key   K
	value V
}

// init makes an empty table. The number of buckets must be a power of two.
func (h *hash[K, V]) init(buckets int) {
	h.seed = maphash.MakeSeed()
	h.buckets = make([]atomic.Pointer[node[K, V]], buckets)
}

func (h *hash[K, V]) bucket(key K) *atomic.Pointer[node[K, V]] {
	return &h.buckets[maphash.Comparable(h.seed, key)&uint64(len(h.buckets)-1)]
}

// find returns the node with a key in the chain that starts at n, or nil.
func (n *node[K, V]) find(key K) *node[K, V] {
	for n != nil && n.key != key {
		n = n.next.Load()
	}
	return n
}

func (h *hash[K, V]) get(key K) *node[K, V] { return h.bucket(key).Load().find(key) }

// insert adds n unless its key is there, and reports whether it did.
func (h *hash[K, V]) insert(n *node[K, V]) bool {
	bucket := h.bucket(n.key)
	for {
		head := bucket.Load()
		if head.find(n.key) != nil {
			return false
		}

		n.next.Store(head)
		if bucket.CompareAndSwap(head, n) {
			return true
		}
	}
}

// remove unlinks n. The node keeps its next pointer, so that a reader that has reached it can go on.
func (h *hash[K, V]) remove(n *node[K, V]) {
	link := h.bucket(n.key)
	if link.CompareAndSwap(n, n.next.Load()) {
		return
	}

	// n is not the head, and inserters change only the head, so a plain store is safe.
	for link.Load() != n {
		link = &link.Load().next
	}
	link.Store(n.next.Load())
}

func (h *hash[K, V]) all(yield func(*node[K, V]) bool) {
	for i := range h.buckets {
		for n := h.buckets[i].Load(); n != nil; n = n.next.Load() {
			if !yield(n) {
				return
			}
		}
	}
}
