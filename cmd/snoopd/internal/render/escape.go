package render

import (
	"encoding/json"
	"fmt"
	"io"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"
)

// Safe escapes the characters in s that a terminal might act on, and the bytes that are not UTF-8.
func Safe(s string) string {
	if utf8.ValidString(s) && !strings.ContainsFunc(s, unprintable) {
		return s
	}

	var safe strings.Builder
	for len(s) > 0 {
		r, size := utf8.DecodeRuneInString(s)
		char := s[:size]
		s = s[size:]

		invalid := r == utf8.RuneError && size == 1
		if invalid || unprintable(r) {
			char = strings.Trim(strconv.QuoteToASCII(char), `"`)
		}
		safe.WriteString(char)
	}
	return safe.String()
}

func unprintable(r rune) bool { return !unicode.IsPrint(r) }

// Marshal returns v as JSON on one line. Beyond what JSON demands, it escapes
// the other characters that a terminal might act on.
func Marshal[T any](v T) ([]byte, error) {
	text, err := json.Marshal(v)
	if err != nil {
		return nil, err
	}
	if !strings.ContainsFunc(string(text), unprintable) {
		return text, nil
	}

	var escaped []byte
	for _, r := range string(text) {
		if !unprintable(r) {
			escaped = utf8.AppendRune(escaped, r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			escaped = fmt.Appendf(escaped, `\u%04x`, unit)
		}
	}
	return escaped, nil
}

// JSON prints v on one line, escaped as by Marshal.
func JSON[T any](w io.Writer, v T) error {
	text, err := Marshal(v)
	if err != nil {
		return err
	}

	_, err = w.Write(append(text, '\n'))
	return err
}
