package config

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/agnivade/levenshtein"
	"github.com/pelletier/go-toml/v2/unstable"

	"snoopd/bridge"
	"snoopd/snoop"
)

// reader stores one value, or says what is wrong with it.
type reader func(*value) error

// keys is the keys that a table may have.
type keys map[string]reader

func (k keys) read(v *value) error {
	if v.kind != unstable.Table {
		return v.fail("must be a table, as in [" + v.path + "]")
	}
	for _, key := range v.keys {
		read, ok := k[key]
		if !ok {
			return k.unknown(v.fields[key], key)
		}
		if err := read(v.fields[key]); err != nil {
			return err
		}
	}
	return nil
}

func (k keys) unknown(v *value, key string) error {
	spelt := strings.ToLower(strings.ReplaceAll(key, "-", "_"))
	if places := v.doc.homes(spelt); len(places) > 0 && k[spelt] == nil {
		return v.fail(fmt.Sprintf("unknown key here; %s goes %s", spelt, strings.Join(places, " or ")))
	}
	return v.fail("unknown key; " + suggest(key, slices.Sorted(maps.Keys(k))))
}

func suggest(word string, known []string) string {
	word = strings.ToLower(word[:min(len(word), 64)])
	distance := func(k string) int { return levenshtein.ComputeDistance(word, k) }
	best := slices.MinFunc(known, func(a, b string) int { return distance(a) - distance(b) })
	if distance(best) <= max(2, len(word)/3) {
		return fmt.Sprintf("did you mean %q?", best)
	}
	return "the choices here are " + strings.Join(known, ", ")
}

// each reads every element of a list, or one value in its place.
func each(read reader) reader {
	return func(v *value) error {
		if v.kind == unstable.Table {
			return v.fail("may be repeated, so write it as [[" + v.path + "]]")
		}
		if v.kind != unstable.Array {
			return read(v)
		}
		for _, item := range v.items {
			if err := read(item); err != nil {
				return err
			}
		}
		return nil
	}
}

// text reads a quoted value.
func text(set func(string) error) reader {
	return func(v *value) error {
		if v.kind != unstable.String {
			return v.fail("must be text in quotes")
		}
		if err := set(strings.TrimSpace(v.text)); err != nil {
			return v.fail(err.Error())
		}
		return nil
	}
}

func boolean(set func(bool)) reader {
	return func(v *value) error {
		on, err := ParseBool(v.text)
		if err != nil {
			return v.fail(err.Error())
		}
		set(on)
		return nil
	}
}

// ParseBool reads true or false, as people say them.
func ParseBool(s string) (bool, error) {
	i, err := choose(strings.TrimSpace(s), "true", "false", "yes", "no", "on", "off", "1", "0", "t", "f", "y", "n")
	if err != nil {
		return false, errors.New("must be true or false")
	}
	return i%2 == 0, nil
}

func flag(to *bool) reader { return boolean(func(b bool) { *to = b }) }

func number(low, high int, set func(int)) reader {
	return func(v *value) error {
		if v.kind != unstable.Integer && v.kind != unstable.String {
			return v.fail(fmt.Sprintf("must be a whole number from %d to %d", low, high))
		}
		if v.kind == unstable.String { // where 010 is no octal number
			v.text = cmp.Or(strings.TrimLeft(strings.TrimSpace(v.text), "0"), v.text)
		}
		n, err := parseNumber(v.text, low, high)
		if err != nil {
			return v.fail(err.Error())
		}
		set(n)
		return nil
	}
}

func parseNumber(s string, low, high int) (int, error) {
	n, err := strconv.ParseInt(s, 0, 32)
	if err != nil || int(n) < low || int(n) > high {
		return 0, fmt.Errorf("%s is out of range: give a whole number from %d to %d", s, low, high)
	}
	return int(n), nil
}

func version(highest int, set func(int)) reader {
	return func(v *value) error {
		n, err := parseVersion(v.text, highest)
		if err != nil {
			return v.fail(err.Error())
		}
		set(n)
		return nil
	}
}

// parseVersion also takes v2 and IGMPv2, as tables and warnings print them.
func parseVersion(s string, highest int) (int, error) {
	s = strings.ToLower(strings.TrimSpace(s))
	for _, prefix := range []string{"igmp", "mld", "v"} {
		s = strings.TrimPrefix(s, prefix)
	}
	return parseNumber(s, 1, highest)
}

func duration(set func(string) error) reader {
	return func(v *value) error {
		if v.kind == unstable.Integer || v.kind == unstable.Float {
			return v.fail(fmt.Sprintf("a duration needs a unit and quotes, as in \"%ss\"", v.text))
		}
		return text(set)(v)
	}
}

func setDuration(to *time.Duration, low, high time.Duration) func(string) error {
	return func(s string) error {
		d, err := time.ParseDuration(strings.ToLower(strings.ReplaceAll(s, " ", "")))
		if _, notNumber := strconv.ParseFloat(s, 64); notNumber == nil {
			return fmt.Errorf("a duration needs a unit, as in %ss", s)
		}
		if err != nil {
			return fmt.Errorf("%q is not a duration; write it like 125s or 0.3s", s)
		}
		if d < low || d > high {
			return fmt.Errorf("%s is out of range: give from %gs to %gs", s, low.Seconds(), high.Seconds())
		}
		*to = d
		return nil
	}
}

// choose returns the position of s among names, in any letter case.
func choose(s string, names ...string) (int, error) {
	if i := slices.Index(names, strings.ToLower(s)); i >= 0 {
		return i, nil
	}
	return 0, fmt.Errorf("%q is not one of %s", s, strings.Join(names, ", "))
}

// ParseRouter reads a port's router mode.
func ParseRouter(s string) (snoop.RouterMode, error) {
	mode, err := choose(s, "auto", "always", "never")
	return snoop.RouterMode(mode), err
}

// ParseVLANs reads a VLAN ID, or a range such as 10-20.
func ParseVLANs(s string) (ids []uint16, _ error) {
	from, to, isRange := strings.Cut(strings.ReplaceAll(s, "\u2013", "-"), "-")
	if !isRange {
		to = from
	}
	first, badFirst := strconv.Atoi(strings.TrimSpace(from))
	last, badLast := strconv.Atoi(strings.TrimSpace(to))
	if badFirst != nil || badLast != nil || first < 1 || first > last || last > bridge.MaxVLAN {
		return nil, fmt.Errorf("%q is not a VLAN from 1 to %d, or a rising range of them such as 10-20", s, bridge.MaxVLAN)
	}
	for id := first; id <= last; id++ {
		ids = append(ids, uint16(id))
	}
	return ids, nil
}

// ParseAddr reads an IP address.
func ParseAddr(s string) (netip.Addr, error) {
	a, err := netip.ParseAddr(s)
	if err != nil || a.Zone() != "" {
		return netip.Addr{}, fmt.Errorf("%q is not an IP address", s)
	}
	return a.Unmap(), nil
}

// parsePrefix also takes a single address.
func parsePrefix(s string) (netip.Prefix, error) {
	if a, err := ParseAddr(s); err == nil {
		return netip.PrefixFrom(a, a.BitLen()), nil
	}
	p, err := netip.ParsePrefix(s)
	if err != nil {
		return p, fmt.Errorf("%q is not a prefix; write it like 239.1.0.0/16", s)
	}
	return p.Masked(), nil
}

// ParseGroups reads a group, or a prefix that holds some.
func ParseGroups(s string) (netip.Prefix, error) {
	p, err := parsePrefix(s)
	if err == nil && !p.Overlaps(netip.MustParsePrefix("224.0.0.0/4")) && !p.Overlaps(netip.MustParsePrefix("ff00::/8")) {
		err = fmt.Errorf("%s holds no multicast group: those are in 224.0.0.0/4 and ff00::/8", s)
	}
	return p, err
}

func parseSource(s string) (netip.Addr, error) {
	a, err := ParseAddr(s)
	if err == nil && (a.IsMulticast() || a.IsUnspecified()) {
		err = errors.New(s + " is not a unicast address")
	}
	return a, err
}

// list reads a list of quoted values.
func list[T string | netip.Addr | netip.Prefix](to *[]T, parse func(string) (T, error)) reader {
	return each(one(func(item T) { *to = append(*to, item) }, parse))
}

func one[T string | netip.Addr | netip.Prefix](set func(T), parse func(string) (T, error)) reader {
	return text(func(s string) error {
		item, err := parse(s)
		set(item)
		return err
	})
}
