package config

import (
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"

	"github.com/agnivade/levenshtein"
	"github.com/pelletier/go-toml/v2/unstable"

	"snoopd/bridge"
)

// reader stores one value, or says what is wrong with it.
type reader func(*value) error

// keys has a reader for each key that a table may have.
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

// readWith reads a table that must have the required keys.
func (k keys) readWith(table *value, required ...string) error {
	if err := k.read(table); err != nil {
		return err
	}

	for _, key := range required {
		if table.fields[key] == nil {
			return table.fail("needs the key " + key)
		}
	}
	return nil
}

// unknown returns the error for a key that the table lacks, with the table or the spelling that was probably meant.
func (k keys) unknown(v *value, key string) error {
	spelt := strings.ToLower(strings.ReplaceAll(key, "-", "_"))
	if places := v.doc.tablesWith(spelt); len(places) > 0 && k[spelt] == nil {
		return v.fail(fmt.Sprintf("unknown key here; %s goes %s", spelt, strings.Join(places, " or ")))
	}
	return v.fail("unknown key; " + suggest(key, slices.Sorted(maps.Keys(k))))
}

func suggest(word string, known []string) string {
	const longestCompared = 64
	word = strings.ToLower(word[:min(len(word), longestCompared)])

	distance := func(k string) int { return levenshtein.ComputeDistance(word, k) }
	nearest := slices.MinFunc(known, func(a, b string) int { return distance(a) - distance(b) })

	if distance(nearest) <= max(2, len(word)/3) {
		return fmt.Sprintf("did you mean %q?", nearest)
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
func text(set setter) reader {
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

func flag(to *bool) reader { return boolean(func(b bool) { *to = b }) }

func number(low, high int, set func(int)) reader {
	return func(v *value) error {
		if v.kind != unstable.Integer && v.kind != unstable.String {
			return v.fail(fmt.Sprintf("must be a whole number from %d to %d", low, high))
		}

		digits := v.text
		if v.kind == unstable.String { // "010" means ten, not an octal number
			digits = cmp.Or(strings.TrimLeft(strings.TrimSpace(digits), "0"), digits)
		}

		n, err := parseNumber(digits, low, high)
		if err != nil {
			return v.fail(err.Error())
		}

		set(n)
		return nil
	}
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

func vlanID(lowest int, set func(uint16)) reader {
	return number(lowest, bridge.MaxVLAN, func(n int) { set(uint16(n)) })
}

// vlanRange adds an ID, or a quoted range of IDs, to a sorted list.
func vlanRange(to *[]uint16) reader {
	add := func(ids ...uint16) { *to = slices.Compact(slices.Sorted(slices.Values(append(*to, ids...)))) }
	readID := vlanID(1, func(id uint16) { add(id) })
	readRange := text(func(s string) error {
		ids, err := ParseVLANs(s)
		add(ids...)
		return err
	})

	return func(v *value) error {
		if v.kind == unstable.String {
			return readRange(v)
		}
		return readID(v)
	}
}

func duration(set setter) reader {
	return func(v *value) error {
		if v.kind == unstable.Integer || v.kind == unstable.Float {
			return v.fail(fmt.Sprintf("a duration needs a unit and quotes, as in \"%ss\"", v.text))
		}
		return text(set)(v)
	}
}

// list reads a list of quoted values.
func list[T string | netip.Addr | netip.Prefix](to *[]T, parse func(string) (T, error)) reader {
	return each(one(func(item T) { *to = append(*to, item) }, parse))
}

// one reads a quoted value through a parser.
func one[T string | netip.Addr | netip.Prefix](set func(T), parse func(string) (T, error)) reader {
	return text(func(s string) error {
		item, err := parse(s)
		set(item)
		return err
	})
}
