/* Port numbers, and sets of ports as WORDS words of bits.
 *
 * Here and elsewhere, barrier_var keeps clang from removing a bound that the verifier needs to see,
 * or from turning arithmetic into branches, each of which the verifier would have to follow. */
#pragma once

#include "maps.h"

#define UNROLLED _Pragma("unroll")
#define NOT_UNROLLED _Pragma("nounroll")

#define FOR_EACH_WORD(w) UNROLLED for (int w = 0; w < WORDS; w++)

/* This counts its turns, because the verifier needs to see a bound. */
#define FOR_EACH_PORT_IN_WORD(port, set, w)                                           \
	for (__u64 bits_ = (set)[w], n_ = 0, port;                                    \
	     bits_ && n_ < WORD_BITS && (port = w * WORD_BITS + lowest_bit(bits_), 1); \
	     bits_ &= bits_ - 1, n_++)

#define FOR_EACH_PORT(port, set) FOR_EACH_WORD(w_) FOR_EACH_PORT_IN_WORD(port, set, w_)

/* port_index returns the port number in the low bits of a value.
 * Its mask also shows the verifier that an index into the ports is in bounds. */
static __always_inline __u32 port_index(__u32 value)
{
	return value & (MAX_PORTS - 1);
}

/* port_of_ifindex returns the port of an interface, or -1. */
static __always_inline int port_of_ifindex(const struct config *cfg, __u32 ifindex)
{
	__u32 hint = cfg->port_hints[ifindex % PORT_HINTS];
	__u32 *port;

	if (cfg->ports[hint].ifindex == ifindex)
		return hint;

	port = bpf_map_lookup_elem(&port_of, &ifindex);
	return port ? (int)port_index(*port) : -1;
}

/* port_in_switch is port_of_ifindex for a program that may have been carried out of the switch's namespace. */
static __always_inline int port_in_switch(const struct config *cfg, void *devices, __u32 ifindex)
{
	int port = port_of_ifindex(cfg, ifindex);
	int key = port;

	return port >= 0 && bpf_map_lookup_elem(devices, &key) ? port : -1;
}

/* popcount adds the bits in parallel, since BPF has no instruction that counts them. */
static __always_inline __u64 popcount(__u64 x)
{
	const __u64 low_bit_of_pairs = 0x5555555555555555;
	const __u64 low_pair_of_nibbles = 0x3333333333333333;
	const __u64 low_nibble_of_bytes = 0x0f0f0f0f0f0f0f0f;
	const __u64 one_in_each_byte = 0x0101010101010101;
	const int top_byte_shift = 56;

	x -= (x >> 1) & low_bit_of_pairs;
	x = (x & low_pair_of_nibbles) + ((x >> 2) & low_pair_of_nibbles);
	x = (x + (x >> 4)) & low_nibble_of_bytes;
	return (x * one_in_each_byte) >> top_byte_shift;
}

/* lowest_bit returns the position of the lowest bit that is set. */
static __always_inline __u64 lowest_bit(__u64 bits)
{
	__u64 position = popcount((bits & -bits) - 1);

	barrier_var(position);
	return position % WORD_BITS;
}

/* is_less returns 1 if a < b, and else 0, without a branch. Both must be below 2^63. */
static __always_inline __u64 is_less(__u64 a, __u64 b)
{
	return (a - b) >> (WORD_BITS - 1);
}

/* hash_step adds a word to a multiplicative hash. The top bits of the result are the best mixed. */
static __always_inline __u64 hash_step(__u64 hash, __u64 word)
{
	const __u64 golden_ratio = 0x9e3779b97f4a7c15;

	return (hash ^ (hash >> (WORD_BITS / 2)) ^ word) * golden_ratio;
}

/* lowest_port returns the lowest port of a set that is not empty. */
static __always_inline __u32 lowest_port(const __u64 *set)
{
	__u64 word = set[0] ?: set[1] ?: set[2] ?: set[3];
	__u32 base = set[0] ? 0 : set[1] ? WORD_BITS : set[2] ? 2 * WORD_BITS : 3 * WORD_BITS;

	return base + lowest_bit(word);
}

/* port_bit returns word w of the set that holds only this port, without a branch. */
static __always_inline __u64 port_bit(__u32 port, int w)
{
	__u64 difference = (port / WORD_BITS) ^ w;

	barrier_var(difference);
	return is_less(difference, 1) << (port % WORD_BITS);
}

/* take_lowest_port removes the lowest port from a set that is not empty, and returns it. */
static __always_inline __u32 take_lowest_port(__u64 *set)
{
	__u32 port = lowest_port(set);

	FOR_EACH_WORD(w)
		set[w] &= ~port_bit(port, w);
	return port;
}

static __always_inline bool has_port(const __u64 *set, __u32 port)
{
	__u64 word = port / WORD_BITS;

	barrier_var(word);
	return (set[word % WORDS] >> (port % WORD_BITS)) & 1;
}

/* shared_bits is not zero if the sets share a port. It takes no branch. */
static __always_inline __u64 shared_bits(const __u64 *a, const __u64 *b)
{
	__u64 found = 0;

	FOR_EACH_WORD(w)
		found |= a[w] & b[w];
	return found;
}

static __always_inline bool overlaps(const __u64 *a, const __u64 *b)
{
	return shared_bits(a, b);
}

static __always_inline bool is_empty(const __u64 *set)
{
	return !overlaps(set, set);
}

static __always_inline void clear_ports(__u64 *set)
{
	FOR_EACH_WORD(w)
		set[w] = 0;
}

static __always_inline void copy_ports(__u64 *to, const __u64 *from)
{
	FOR_EACH_WORD(w)
		to[w] = from[w];
}

static __always_inline void add_ports(__u64 *set, const __u64 *added)
{
	FOR_EACH_WORD(w)
		set[w] |= added[w];
}

static __always_inline void remove_ports(__u64 *set, const __u64 *removed)
{
	FOR_EACH_WORD(w)
		set[w] &= ~removed[w];
}

static __always_inline void keep_ports(__u64 *set, const __u64 *kept)
{
	FOR_EACH_WORD(w)
		set[w] &= kept[w];
}
