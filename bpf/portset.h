/* Sets of ports, as WORDS words of bits. */
#pragma once

#include "maps.h"

#define EACH_WORD(w) _Pragma("unroll") for (int w = 0; w < WORDS; w++)

/* Two loops, because the verifier needs to see a bound. */
#define EACH_PORT(port, set)                                          \
	EACH_WORD(w_)                                                 \
	for (__u64 bits_ = (set)[w_], n_ = 0, port;                   \
	     bits_ && n_ < 64 && (port = w_ * 64 + lowest(bits_), 1); \
	     bits_ &= bits_ - 1, n_++)

/* BPF has no instruction that counts bits. */
static __always_inline __u64 ones(__u64 x)
{
	x -= x >> 1 & 0x5555555555555555;
	x = (x & 0x3333333333333333) + (x >> 2 & 0x3333333333333333);
	return (x + (x >> 4) & 0x0f0f0f0f0f0f0f0f) * 0x0101010101010101 >> 56;
}

static __always_inline __u64 lowest(__u64 bits)
{
	__u64 x = ones((bits & -bits) - 1);

	barrier_var(x);
	return x & 63;
}

/* first_port returns the lowest of a set that has one. */
static __always_inline __u32 first_port(const __u64 *set)
{
	__u64 word = set[0] ?: set[1] ?: set[2] ?: set[3];

	return (set[0] ? 0 : set[1] ? 64 : set[2] ? 128 : 192) + lowest(word);
}

/* bit returns word w of the set that holds port alone, without a branch. */
static __always_inline __u64 bit(__u32 port, int w)
{
	__u64 other = port >> 6 ^ w;

	barrier_var(other);
	return (other - 1) >> 63 << (port & 63);
}

static __always_inline bool has(const __u64 *set, __u32 port)
{
	__u64 word = port >> 6;

	barrier_var(word);
	return set[word % WORDS] >> (port & 63) & 1;
}

/* common is not zero if the sets share a port. It takes no branch. */
static __always_inline __u64 common(const __u64 *a, const __u64 *b)
{
	__u64 found = 0;

	EACH_WORD(w) found |= a[w] & b[w];
	return found;
}

static __always_inline bool overlap(const __u64 *a, const __u64 *b)
{
	return common(a, b);
}

static __always_inline bool empty(const __u64 *set)
{
	return !overlap(set, set);
}
