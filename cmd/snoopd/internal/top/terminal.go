package top

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"strings"

	"golang.org/x/sys/unix"
	"golang.org/x/term"

	"snoopd/cmd/snoopd/internal/render"
)

const (
	enterScreen = "\x1b[?1049h\x1b[?25l"
	leaveScreen = "\x1b[?25h\x1b[?1049l"
)

// Show draws pictures on the terminal until there are no more, ctx ends or the user quits.
func Show(ctx context.Context, pictures <-chan Picture) error {
	var picture Picture
	var ok bool
	select { // an error from the daemon should not flash by on the other screen
	case <-ctx.Done():
	case picture, ok = <-pictures:
	}
	if !ok {
		return nil
	}
	keys := make(chan string)
	if state, err := term.MakeRaw(int(os.Stdin.Fd())); err == nil { // without a keyboard it only shows
		defer func() { _ = term.Restore(int(os.Stdin.Fd()), state) }()
		go readKeys(keys)
	}
	resized := make(chan os.Signal, 1)
	signal.Notify(resized, unix.SIGWINCH)
	fmt.Print(enterScreen)
	defer fmt.Print(leaveScreen)

	for view := (View{Colour: render.Colour(os.Stdout)}); ok; {
		view.Width, view.Height, _ = term.GetSize(int(os.Stdout.Fd()))
		if view.Width <= 0 || view.Height <= 0 {
			view.Width, view.Height = 80, 24
		}
		lines := view.Draw(picture)
		// Each line is cleared before it is drawn: clearing after would eat the last column.
		screen := strings.Join(lines[:min(len(lines), view.Height)], "\r\n\x1b[K")
		if _, err := fmt.Print("\x1b[H\x1b[K" + screen + "\x1b[J"); err != nil {
			return err
		}
		select {
		case <-ctx.Done():
			return nil
		case picture, ok = <-pictures:
		case <-resized:
		case key := <-keys:
			ok = view.press(key)
		}
	}
	return nil
}

func readKeys(keys chan<- string) {
	for buf := make([]byte, 16); ; {
		n, err := os.Stdin.Read(buf)
		if err != nil {
			return
		}
		keys <- string(buf[:n])
	}
}

// press reports false for a key that quits.
func (v *View) press(key string) bool {
	switch strings.TrimPrefix(strings.TrimPrefix(key, "\x1b["), "\x1bO") {
	case "q", "Q", "\x03", "\x04", "\x1b":
		return false
	case "A", "k":
		v.Row--
	case "B", "j":
		v.Row++
	case "5~":
		v.Row -= v.Height / 2
	case "6~", " ":
		v.Row += v.Height / 2
	case "C", "l":
		v.Column += 4
	case "D", "h":
		v.Column -= 4
	}
	return true
}
