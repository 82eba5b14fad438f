/* Reading a report for its early joins: see early.h. Whatever is unusual is left to the daemon.
 * So this need not find every join, but the engine must accept each one that it finds. A test
 * holds the two against each other. All fields are in whole words, and places count words. */
#pragma once

#include "decide.h"

/* They end by themselves if the report never gets to the daemon. */
#define EARLY_NS 10000000000ULL
#define RECEIPT_MASK 0xf

/* RFC 3376 4.2.12 */
enum record_type { IS_INCLUDE = 1, IS_EXCLUDE, TO_INCLUDE, TO_EXCLUDE, ALLOW };

static __always_inline __u32 word(const struct report *r, __u64 at)
{
	barrier_var(at);
	return r->words[at % REPORT_WORDS];
}

static __always_inline __u32 first_half(__u32 word)
{
	return bpf_ntohs((__u16)word);
}

static __always_inline __u32 second_half(__u32 word)
{
	return bpf_ntohs((__u16)(word >> 16));
}

static __always_inline __u32 address_words(const struct report *r)
{
	return r->family ? 4 : 1;
}

/* checksum adds words to a sum (RFC 1071). It returns 0 over data that holds a correct one. */
__noinline int checksum(__u64 sum, __u32 from, __u32 to)
{
	const struct report *r = only(&reports);

	if (!r)
		return -1;
	_Pragma("nounroll") for (__u32 i = 0; i < REPORT_WORDS && from + i < to; i++) sum += word(r, from + i);
	return sum % 0xffff;
}

/* find_message sets the start and end of the IGMP or MLD message, and returns whether the packet is sound. */
static __always_inline bool find_message(struct report *r)
{
	__u32 version = r->words[0] >> 4 & 0xf, len;

	if (r->family) {
		bool has_options = !(r->words[1] >> 16 & 0xff);

		len = 40 + first_half(r->words[1]);
		r->start = has_options ? 12 + 2 * (r->words[10] >> 8 & 0xff) : 10;
	} else {
		len = second_half(r->words[0]);
		r->start = r->words[0] & 0xf;
	}
	r->end = len / 4;
	if (len % 4 || len > r->len || r->start < 5 || r->start + 2 > r->end)
		return false;
	if (r->family) /* with the pseudo-header of RFC 8200 8.1 */
		return version == 6 && !checksum(checksum(bpf_htons((r->end - r->start) * 4 + ICMPV6), 2, 10), r->start, r->end);
	if (version != 4 || second_half(r->words[1]) & 0x3fff) /* a fragment */
		return false;
	return !checksum(0, 0, r->start) && !checksum(0, r->start, r->end);
}

/* has_joined leaves out what a report only refreshes, since an early join empties the verdict caches. */
static __always_inline bool has_joined(const struct stream_key *join, __u32 port)
{
	const struct entry *e = find_group(join, join->key.has_source);

	return e && has(e->ports, port);
}

/* note_join takes the places of a group and of a source, which is 0 for any. */
__noinline int note_join(__u32 group, __u32 source)
{
	const struct config *cfg = only(&config);
	struct report *r = only(&reports);
	struct stream_key *join;
	__u64 count;

	if (!cfg || !r || (count = r->joins.count) >= EARLY_JOINS)
		return 0;
	join = &r->joins.streams[count];
	*join = (struct stream_key){ .key = { .vlan = r->vlan, .has_source = !!source }, .family = r->family };
	_Pragma("unroll") for (int i = 0; i < 4; i++)
	{
		if (i && !r->family)
			break;
		join->key.group[i] = word(r, group + i);
		join->key.source[i] = word(r, source + i);
	}
	if (r->family ? (join->key.group[0] & 0xff) != 0xff : (join->key.group[0] & 0xf0) != 0xe0)
		return 0;
	if (!always_floods(cfg, join) && !has_joined(join, r->port))
		r->joins.count++;
	return 0;
}

/* read_record notes the joins of the group record at a place, and returns the place after it. */
__noinline int read_record(__u32 at)
{
	const struct report *r = only(&reports);
	__u32 head, type, sources, size;

	if (!r)
		return REPORT_WORDS + 1;
	head = word(r, at);
	type = head & 0xff;
	sources = second_half(head);
	size = address_words(r);
	if ((type == IS_EXCLUDE || type == TO_EXCLUDE) && !sources)
		note_join(at + 1, 0);
	if (type == IS_INCLUDE || type == TO_INCLUDE || type == ALLOW)
		_Pragma("nounroll") for (__u32 i = 1; i <= EARLY_JOINS && i <= sources; i++) note_join(at + 1, at + 1 + i * size);
	return at + 1 + (1 + sources) * size + (head >> 8 & 0xff);
}

/* read_message notes a message's joins, and returns whether it is a whole report. */
static __always_inline bool read_message(const struct report *r)
{
	__u32 type = word(r, r->start) & 0xff, at = r->start + 2, records = second_half(word(r, r->start + 1));

	if (r->family ? type == 131 : type == 0x12 || type == 0x16) { /* of the older versions */
		at = r->start + (r->family ? 2 : 1);
		note_join(at, 0);
		return at + address_words(r) <= r->end;
	}
	if (type != (r->family ? 143 : 0x22) || records > REPORT_WORDS / 2)
		return false;
	_Pragma("nounroll") for (__u32 i = 0; i < records; i++) at = read_record(at);
	return at <= r->end;
}

/* publish_joins puts the joins in one of their port's places, and returns whether that was free. */
__noinline int publish_joins(__u32 report)
{
	struct config *cfg = only(&config);
	const struct report *r = only(&reports);
	__u64 now = bpf_ktime_get_coarse_ns(), port, until, mask;
	struct early *early;

	if (!cfg || !r)
		return false;
	early = &cfg->early[report % EARLY_REPORTS];
	port = r->port & 0xff;
	until = *(volatile __u64 *)&early->until[port];
	if (now < until || __sync_val_compare_and_swap(&early->until[port], until, now + EARLY_NS) != until)
		return false;
	early->joins[port] = r->joins;
	mask = 1ULL << port % 64;
	if (!(__sync_fetch_and_or(&early->ports[port / 64], mask) & mask))
		__sync_fetch_and_add(&cfg->early_count, 1);
	__sync_fetch_and_add(&cfg->version, 1);
	return true;
}

/* take_report makes the early joins of the loaded report, and returns their receipt or 0. */
__noinline int take_report(void)
{
	struct report *r = only(&reports);

	if (!r)
		return 0;
	r->joins.count = 0;
	if (!find_message(r) || !read_message(r) || !r->joins.count)
		return 0;
	_Pragma("nounroll") for (int report = 0; report < EARLY_REPORTS; report++)
	{
		if (publish_joins(report))
			return report + 1;
	}
	return 0;
}

/* join_early takes a control frame at tc, and returns the receipt that it is to bear or 0. */
static __always_inline __u32 join_early(struct __sk_buff *skb, const struct config *cfg, const struct verdict *v)
{
	struct report *r = only(&reports);
	__u64 last = skb->len - ETH_HLEN - 1;

	if (!r || !has(cfg->admits_all[v->stream.family & 1], v->port) || has(cfg->looped, v->port))
		return 0;
	if (daemon_is_gone(cfg)) /* the next one would not know of the stream, and cut it */
		return 0;
	barrier_var(last);
	if (last >= sizeof(r->words) || bpf_skb_load_bytes(skb, ETH_HLEN, r->words, last + 1))
		return 0;
	r->len = last + 1;
	r->port = v->port;
	r->vlan = v->vlan;
	r->family = v->stream.family;
	return take_report() & RECEIPT_MASK;
}
