package main

import (
	"fmt"
	"io"
	"os"
	"time"
)

const (
	mebibyte = 1 << 20

	progressThreshold = 64 * mebibyte // nothing is shown for a smaller file

	progressIntervalOnTerminal = 200 * time.Millisecond
	progressIntervalInLog      = 5 * time.Second

	ansiEraseLine = "\r\x1b[K"
)

// progressReader reads a file, and shows how much of a large one it has read.
// On a terminal it rewrites one line, and elsewhere it prints a line each time.
type progressReader struct {
	file *os.File
	size int64 // 0 if unknown, as for a pipe
	read int64

	out         io.Writer
	onTerminal  bool
	lastShown   time.Time
	lineVisible bool
}

func newProgressReader(file *os.File, out io.Writer) *progressReader {
	p := &progressReader{file: file, out: out, onTerminal: isTerminal(os.Stderr)}
	if info, err := file.Stat(); err == nil && info.Mode().IsRegular() {
		p.size = info.Size()
	}
	return p
}

func (p *progressReader) Read(b []byte) (int, error) {
	n, err := p.file.Read(b)
	p.read += int64(n)

	interval := progressIntervalInLog
	if p.onTerminal {
		interval = progressIntervalOnTerminal
	}
	if p.read >= progressThreshold && time.Since(p.lastShown) >= interval {
		p.show()
	}
	return n, err
}

func (p *progressReader) show() {
	p.lastShown = time.Now()
	text := fmt.Sprintf("read %d MiB", p.read/mebibyte)
	if p.size > 0 {
		text += fmt.Sprintf(" of %d (%d%%)", p.size/mebibyte, 100*p.read/p.size)
	}

	if !p.onTerminal {
		_, _ = fmt.Fprintln(p.out, "snoopd:", text)
		return
	}
	_, _ = fmt.Fprint(p.out, ansiEraseLine, text)
	p.lineVisible = true
}

// eraseLine removes the progress from the terminal, before something else is printed there.
func (p *progressReader) eraseLine() {
	if p.lineVisible {
		p.lineVisible = false
		_, _ = fmt.Fprint(p.out, ansiEraseLine)
	}
}
