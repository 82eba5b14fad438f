package config

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/pelletier/go-toml/v2/unstable"
)

// value is a TOML value that knows where it was written. The library's decoder
// forgets that, so the tree is built from its parser.
type value struct {
	doc    *document
	path   string // "port.vlan"
	offset int

	kind    unstable.Kind // Table and Array also stand for their other spellings
	text    string
	items   []*value
	keys    []string
	fields  map[string]*value
	defined bool // a table that had its own header
}

type document struct {
	name       string
	text       []byte
	tablesWith func(key string) []string // where a key can stand, in words
}

// at names the file and the line of an offset.
func (d *document) at(offset int) string {
	return fmt.Sprintf("%s, line %d", d.name, 1+bytes.Count(d.text[:offset], []byte("\n")))
}

// fail returns an error that names the value's key and line.
func (v *value) fail(reason string) error {
	return fmt.Errorf("%s: %s: %s", v.doc.at(v.offset), v.path, reason)
}

func parseTree(name string, text []byte) (*value, error) {
	doc := &document{name: name, text: text}
	root := &value{doc: doc, kind: unstable.Table}
	current := root

	var p unstable.Parser
	p.Reset(text)
	for p.NextExpression() {
		var err error
		switch n := p.Expression(); n.Kind {
		case unstable.KeyValue:
			err = current.assign(n)
		case unstable.Table, unstable.ArrayTable:
			current, err = root.openTable(n)
		}
		if err != nil {
			return nil, err
		}
	}

	if bad, ok := errors.AsType[*unstable.ParserError](p.Error()); ok {
		// Highlight is a slice of text, or empty at its end, so the capacities give its place.
		offset := cap(text) - cap(bad.Highlight)
		return nil, doc.syntaxError(min(max(offset, 0), len(text)), bad.Message)
	}
	return root, p.Error()
}

// longestQuote is how much of a line an error repeats.
const longestQuote = 60

func (d *document) syntaxError(offset int, message string) error {
	lineStart := bytes.LastIndexByte(d.text[:offset], '\n') + 1
	line, _, _ := bytes.Cut(d.text[lineStart:], []byte("\n"))

	if bytes.ContainsRune(line, '=') && !bytes.ContainsAny(line, `"'`) {
		message += "; words, addresses and durations go in straight quotes, as in " + withQuotes(line)
	}
	return fmt.Errorf("%s: %.*s: not valid TOML: %s", d.at(offset), longestQuote, bytes.TrimSpace(line), message)
}

// withQuotes returns a line with its value quoted or, where that is not simple, an example.
func withQuotes(line []byte) string {
	const curlyQuotes = "\u201c\u201d\u2018\u2019"
	key, word, _ := bytes.Cut(line, []byte("="))
	word, _, _ = bytes.Cut(word, []byte("#"))

	quoted := fmt.Sprintf("%s = %q", bytes.TrimSpace(key), bytes.Trim(word, " \t"+curlyQuotes))
	if bytes.ContainsAny(word, "[{") || len(quoted) > longestQuote {
		return `"125s"`
	}
	return quoted
}

// walk follows a dotted key, making tables on the way, and returns its value and where its last part was written.
// A new value is of kind Invalid.
func (v *value) walk(n *unstable.Node) (_ *value, offset int, err error) {
	for parts := n.Key(); parts.Next(); {
		if v.kind == unstable.Array && len(v.items) > 0 {
			v = v.items[len(v.items)-1] // the latest [[table]]
		}
		if v.kind == unstable.Invalid {
			v.kind = unstable.Table
		}
		if v.kind != unstable.Table {
			return nil, 0, v.fail("is a value, and cannot have keys under it")
		}

		offset = int(parts.Node().Raw.Offset)
		v, err = v.field(string(parts.Node().Data), offset)
		if err != nil {
			return nil, 0, err
		}
	}
	return v, offset, nil
}

// field returns a table's value of a key, and makes it if it is new.
func (v *value) field(key string, offset int) (*value, error) {
	if known := v.fields[key]; known != nil {
		return known, nil
	}

	const longestPath = 200
	if len(v.path) > longestPath {
		return nil, v.fail("is nested too deeply")
	}

	field := &value{doc: v.doc, path: key, offset: offset}
	if v.path != "" {
		field.path = v.path + "." + key
	}

	if v.fields == nil {
		v.fields = map[string]*value{}
	}
	v.fields[key] = field
	v.keys = append(v.keys, key)
	return field, nil
}

func (v *value) setTwice(offset int) error {
	return fmt.Errorf("%s: %s: is set twice, first in %s", v.doc.at(offset), v.path, v.doc.at(v.offset))
}

// openTable returns the table that a [header] or a [[header]] begins.
func (v *value) openTable(header *unstable.Node) (*value, error) {
	t, offset, err := v.walk(header)
	if err != nil {
		return nil, err
	}
	canBe := func(kind unstable.Kind) bool { return t.kind == unstable.Invalid || t.kind == kind }

	switch {
	case header.Kind == unstable.ArrayTable && canBe(unstable.Array):
		item := &value{doc: v.doc, path: t.path, offset: offset, kind: unstable.Table}
		t.kind = unstable.Array
		t.items = append(t.items, item)
		return item, nil

	case header.Kind == unstable.Table && canBe(unstable.Table) && !t.defined:
		t.kind = unstable.Table
		t.defined = true
		return t, nil
	}
	return nil, t.setTwice(offset)
}

// assign takes a `key = value` into the table v.
func (v *value) assign(n *unstable.Node) error {
	field, offset, err := v.walk(n)
	if err != nil {
		return err
	}

	if field.kind != unstable.Invalid {
		return field.setTwice(offset)
	}
	return field.fill(n.Value())
}

// fill gives a new value its content, with that of an array or an inline table.
func (v *value) fill(n *unstable.Node) error {
	v.kind = n.Kind
	v.text = string(n.Data)

	add := v.appendItem
	if n.Kind == unstable.InlineTable {
		v.kind = unstable.Table
		v.defined = true
		add = v.assign
	}

	for children := n.Children(); children.Next(); {
		if children.Node().Kind == unstable.Comment {
			continue
		}
		if err := add(children.Node()); err != nil {
			return err
		}
	}
	return nil
}

func (v *value) appendItem(n *unstable.Node) error {
	item := &value{doc: v.doc, path: v.path, offset: max(v.offset, int(n.Raw.Offset))}
	v.items = append(v.items, item)
	return item.fill(n)
}
