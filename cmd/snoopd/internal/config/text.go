package config

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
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
	truths     = regexp.MustCompile(`(?im)(=[ \t]*)(?:true|yes|on)([ \t]*(?:$|[#,}]))`)
	falsehoods = regexp.MustCompile(`(?im)(=[ \t]*)(?:false|no|off)([ \t]*(?:$|[#,}]))`)
)

// cleanText turns a file as editors save it into UTF-8 with plain line ends.
func cleanText(raw []byte) (text []byte, err error) {
	text = raw
	switch {
	case len(raw) < 2:
	case raw[0] == 0xff && raw[1] == 0xfe, raw[0] != 0 && raw[1] == 0:
		text, err = unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewDecoder().Bytes(raw)
	case raw[0] == 0xfe && raw[1] == 0xff, raw[0] == 0 && raw[1] != 0:
		text, err = unicode.UTF16(unicode.BigEndian, unicode.UseBOM).NewDecoder().Bytes(raw)
	default:
		// Keys and values are ASCII, so a wrong guess at the code page spoils only comments.
		text = bytes.TrimPrefix(raw, []byte("\ufeff"))
		if !utf8.Valid(text) {
			text, err = charmap.Windows1252.NewDecoder().Bytes(text)
		}
	}
	if err != nil || bytes.IndexByte(text, 0) >= 0 {
		return nil, errors.New("it is not a text file; save it as UTF-8")
	}
	text = bytes.TrimRight(text, "\x1a") // DOS's end of file
	for _, pair := range [][2]string{{"\r\n", "\n"}, {"\r", "\n"}, {"\u00a0", " "}} {
		text = bytes.ReplaceAll(text, []byte(pair[0]), []byte(pair[1]))
	}
	return falsehoods.ReplaceAll(truths.ReplaceAll(text, []byte("${1}true$2")), []byte("${1}false$2")), nil
}
