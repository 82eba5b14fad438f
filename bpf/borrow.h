/* Entries of per-CPU arrays, which a program writes and then reads.
 *
 * Most kernels let no other program run on the CPU meanwhile. PREEMPT_RT from Linux 6.18 may, and that program would
 * overwrite the entry. So there a program marks its entry as in use, and one that finds it marked takes a spare. */
#pragma once

#include "portset.h"

/* The loader sets this, and adds SPARE_ENTRIES to each such array. Otherwise the verifier removes all that depends on it. */
volatile const bool preemptible;

static __always_inline void *borrow_entry(void *array, __u32 slot, __u32 first_spare, __u32 mark_offset)
{
	void *entry = bpf_map_lookup_elem(array, &slot);

	if (!preemptible)
		return entry;

	NOT_UNROLLED for (__u32 spare = first_spare; entry && spare <= first_spare + SPARE_ENTRIES; spare++) {
		if (!__sync_lock_test_and_set((__u32 *)(entry + mark_offset), true))
			return entry;

		slot = spare;
		entry = bpf_map_lookup_elem(array, &slot);
	}
	return NULL;
}

/* BORROW returns an entry of an array that has so many without the spares, or NULL if all are in use. */
#define BORROW(array, slot, entries) \
	((typeof(array.value))borrow_entry(&array, slot, entries, __builtin_offsetof(typeof(*array.value), in_use)))

/* GIVE_BACK ends a BORROW. */
#define GIVE_BACK(entry)                       \
	do {                                   \
		barrier();                     \
		if (preemptible)               \
			(entry)->in_use = false; \
	} while (0)
