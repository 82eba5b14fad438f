package config

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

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
	name  string
	text  []byte
	homes func(key string) []string // the tables that have a key, in words
}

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
	for p.Reset(text); p.NextExpression(); {
		var err error
		switch n := p.Expression(); n.Kind {
		case unstable.KeyValue:
			err = current.assign(n)
		case unstable.Table, unstable.ArrayTable:
			current, err = root.header(n)
		}
		if err != nil {
			return nil, err
		}
	}
	if bad, ok := errors.AsType[*unstable.ParserError](p.Error()); ok {
		// Highlight is a part of text, or empty at its end.
		return nil, doc.syntaxError(min(max(cap(text)-cap(bad.Highlight), 0), len(text)), bad.Message)
	}
	return root, p.Error()
}

func (d *document) syntaxError(offset int, message string) error {
	line, _, _ := bytes.Cut(d.text[bytes.LastIndexByte(d.text[:offset], '\n')+1:], []byte("\n"))
	if bytes.ContainsRune(line, '=') && !bytes.ContainsAny(line, `"'`) {
		key, word, _ := bytes.Cut(line, []byte("="))
		word, _, _ = bytes.Cut(word, []byte("#"))
		example := fmt.Sprintf("%s = %q", bytes.TrimSpace(key), bytes.Trim(word, " \t\u201c\u201d\u2018\u2019"))
		if bytes.ContainsAny(word, "[{") || len(example) > 60 {
			example = `"125s"`
		}
		message += "; words, addresses and durations go in straight quotes, as in " + example
	}
	return fmt.Errorf("%s: %.60s: not valid TOML: %s", d.at(offset), bytes.TrimSpace(line), message)
}

// walk follows a dotted key, making tables on the way, and returns its value. A
// new one is of kind Invalid.
func (v *value) walk(n *unstable.Node) (_ *value, offset int, _ error) {
	for parts := n.Key(); parts.Next(); {
		if v.kind == unstable.Array && len(v.items) > 0 {
			v = v.items[len(v.items)-1]
		}
		if v.kind == unstable.Invalid {
			v.kind = unstable.Table
		}
		if v.kind != unstable.Table {
			return nil, 0, v.fail("is a value, and cannot have keys under it")
		}
		key := string(parts.Node().Data)
		offset = int(parts.Node().Raw.Offset)
		if v.fields[key] == nil {
			if len(v.path) > 200 {
				return nil, 0, v.fail("is nested too deeply")
			}
			if v.fields == nil {
				v.fields = map[string]*value{}
			}
			v.keys = append(v.keys, key)
			v.fields[key] = &value{doc: v.doc, path: join(v.path, key), offset: offset}
		}
		v = v.fields[key]
	}
	return v, offset, nil
}

func join(path, key string) string {
	if path == "" {
		return key
	}
	return path + "." + key
}

func (v *value) twice(offset int) error {
	return fmt.Errorf("%s: %s: is set twice, first in %s", v.doc.at(offset), v.path, v.doc.at(v.offset))
}

func (v *value) header(n *unstable.Node) (*value, error) {
	t, offset, err := v.walk(n)
	switch {
	case err != nil:
		return nil, err
	case n.Kind == unstable.ArrayTable && (t.kind == unstable.Invalid || t.kind == unstable.Array):
		item := &value{doc: v.doc, path: t.path, offset: offset, kind: unstable.Table}
		t.kind, t.items = unstable.Array, append(t.items, item)
		return item, nil
	case n.Kind == unstable.Table && !t.defined && slices.Contains([]unstable.Kind{unstable.Invalid, unstable.Table}, t.kind):
		t.kind, t.defined = unstable.Table, true
		return t, nil
	}
	return nil, t.twice(offset)
}

func (v *value) assign(n *unstable.Node) error {
	field, offset, err := v.walk(n)
	if err != nil {
		return err
	}
	if field.kind != unstable.Invalid {
		return field.twice(offset)
	}
	return field.fill(n.Value())
}

func (v *value) fill(n *unstable.Node) (err error) {
	v.kind, v.text = n.Kind, string(n.Data)
	if n.Kind == unstable.InlineTable {
		v.kind, v.defined = unstable.Table, true
	}
	for children := n.Children(); err == nil && children.Next(); {
		switch child := children.Node(); {
		case child.Kind == unstable.Comment:
		case n.Kind == unstable.InlineTable:
			err = v.assign(child)
		default:
			item := &value{doc: v.doc, path: v.path, offset: max(v.offset, int(child.Raw.Offset))}
			v.items, err = append(v.items, item), item.fill(child)
		}
	}
	return err
}
