package config

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
)

const maxFileSize = 4 << 20

func readFile(name string) ([]byte, error) {
	file, err := os.Open(name)
	if err != nil {
		return nil, fmt.Errorf("read the config: %w", err)
	}
	defer file.Close()

	raw, err := io.ReadAll(io.LimitReader(file, maxFileSize+1))
	if err != nil {
		return nil, fmt.Errorf("read the config: %w", err)
	}
	if len(raw) > maxFileSize {
		return nil, fmt.Errorf("%s is over 4 MiB, too large for a config file; is it the right file?", name)
	}
	return raw, nil
}

// These find True, yes, OFF and the like as bare values, where TOML takes only true and false.
var (
	trueWords  = regexp.MustCompile(`(?im)(=[ \t]*)(?:true|yes|on)([ \t]*(?:$|[#,}]))`)
	falseWords = regexp.MustCompile(`(?im)(=[ \t]*)(?:false|no|off)([ \t]*(?:$|[#,}]))`)
)

// cleanText turns a file as editors save it into UTF-8 with plain line ends.
func cleanText(raw []byte) ([]byte, error) {
	text, err := decode(raw)
	if err != nil || bytes.IndexByte(text, 0) >= 0 {
		return nil, errors.New("it is not a text file; save it as UTF-8")
	}

	const dosEndOfFile = "\x1a"
	const noBreakSpace = "\u00a0"
	text = bytes.TrimRight(text, dosEndOfFile)
	text = []byte(strings.NewReplacer("\r\n", "\n", "\r", "\n", noBreakSpace, " ").Replace(string(text)))

	text = trueWords.ReplaceAll(text, []byte("${1}true$2"))
	text = falseWords.ReplaceAll(text, []byte("${1}false$2"))
	return text, nil
}

// decode tells UTF-16 by its byte-order mark, or by the zero byte in an ASCII first character.
func decode(raw []byte) ([]byte, error) {
	switch {
	case len(raw) < 2:
		return raw, nil
	case bytes.HasPrefix(raw, []byte("\xff\xfe")), raw[0] != 0 && raw[1] == 0:
		return unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewDecoder().Bytes(raw)
	case bytes.HasPrefix(raw, []byte("\xfe\xff")), raw[0] == 0 && raw[1] != 0:
		return unicode.UTF16(unicode.BigEndian, unicode.UseBOM).NewDecoder().Bytes(raw)
	}

	const byteOrderMark = "\ufeff"
	text := bytes.TrimPrefix(raw, []byte(byteOrderMark))
	if utf8.Valid(text) {
		return text, nil
	}

	// Keys and values are ASCII, so a wrong guess at the code page spoils only comments.
	return charmap.Windows1252.NewDecoder().Bytes(text)
}
