package top

import (
	"context"
	"fmt"
	"math"
	"os"

	"github.com/gdamore/tcell/v2"

	"snoopd/cmd/snoopd/internal/render"
)

// Show draws pictures on the terminal until there are no more, ctx ends or the user quits.
func Show(ctx context.Context, view View, pictures <-chan Picture) error {
	var picture Picture
	var ok bool
	select { // an error from the daemon should not flash by on the other screen
	case <-ctx.Done():
	case picture, ok = <-pictures:
	}
	if !ok {
		return nil
	}
	screen, err := tcell.NewScreen()
	if err == nil {
		err = screen.Init()
	}
	if err != nil {
		return fmt.Errorf("use this terminal (TERM=%s): %w; --count prints plain text", os.Getenv("TERM"), err)
	}
	defer screen.Fini()
	events := make(chan tcell.Event, 64)
	go screen.ChannelEvents(events, ctx.Done())

	for ok {
		view.Width, view.Height = screen.Size()
		paint(screen, view.Draw(picture))
		select {
		case <-ctx.Done():
			return nil
		case picture, ok = <-pictures:
		case event := <-events:
			switch event := event.(type) {
			case *tcell.EventKey:
				ok = view.press(event)
			case *tcell.EventResize:
				screen.Sync()
			case *tcell.EventError, nil: // the terminal has gone
				return nil
			}
		}
	}
	return nil
}

func paint(screen tcell.Screen, lines []Line) {
	plain := tcell.StyleDefault
	styles := map[render.Style]tcell.Style{render.Bold: plain.Bold(true), render.Dim: plain.Dim(true)}
	if render.Colour(os.Stdout) {
		styles[render.Green], styles[render.Yellow] = plain.Foreground(tcell.ColorGreen), plain.Foreground(tcell.ColorOlive)
		styles[render.Red] = plain.Foreground(tcell.ColorMaroon)
	}
	screen.Clear()
	for y, line := range lines {
		screen.PutStrStyled(0, y, render.Safe(line.Text), styles[line.Style].Reverse(line.Selected))
	}
	screen.Show()
}

// press reports false for a key that quits.
func (v *View) press(key *tcell.EventKey) bool {
	switch key.Key() {
	case tcell.KeyCtrlC, tcell.KeyCtrlD:
		return false
	case tcell.KeyEscape:
		quits := v.Search == "" && !v.typing
		v.Search, v.typing = "", false
		return !quits
	case tcell.KeyEnter:
		v.typing = false
	case tcell.KeyBackspace, tcell.KeyBackspace2:
		if letters := []rune(v.Search); v.typing && len(letters) > 0 {
			v.Search = string(letters[:len(letters)-1])
		}
	case tcell.KeyRune:
		if !v.typing {
			return v.command(key.Rune())
		}
		v.Search, v.cursor = v.Search+string(key.Rune()), 0
	default:
		return v.command(map[tcell.Key]rune{
			tcell.KeyUp: 'k', tcell.KeyDown: 'j', tcell.KeyLeft: 'h', tcell.KeyRight: 'l',
			tcell.KeyPgUp: 'b', tcell.KeyPgDn: ' ', tcell.KeyHome: 'g', tcell.KeyEnd: 'G',
		}[key.Key()])
	}
	return true
}

// command leaves it to Draw to keep the position in range.
func (v *View) command(letter rune) bool {
	switch letter {
	case 'q', 'Q':
		return false
	case '/':
		v.Search, v.typing = "", true
	case 's':
		v.Order, v.Reversed, v.cursor = (v.Order+1)%Order(len(Orders)), false, 0
	case 'r':
		v.Reversed, v.cursor = !v.Reversed, 0
	case 'k':
		v.cursor--
	case 'j':
		v.cursor++
	case 'b':
		v.cursor -= v.Height / 2
	case ' ':
		v.cursor += v.Height / 2
	case 'g':
		v.cursor = 0
	case 'G':
		v.cursor = math.MaxInt32
	case 'l':
		v.column += 4
	case 'h':
		v.column -= 4
	}
	return true
}
