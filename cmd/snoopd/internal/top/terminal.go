package top

import (
	"context"
	"fmt"
	"os"

	"github.com/gdamore/tcell/v2"

	"snoopd/cmd/snoopd/internal/render"
)

// eventQueueLen is how many keys and resizes may wait while a picture is drawn.
const eventQueueLen = 64

// Show draws pictures on the terminal until there are no more, ctx ends or the user quits.
func Show(ctx context.Context, view View, pictures <-chan Picture) error {
	// Wait for a picture before switching to the alternate screen, where an error from the daemon would be lost.
	var picture Picture
	var running bool
	select {
	case <-ctx.Done():
	case picture, running = <-pictures:
	}
	if !running {
		return nil
	}

	screen, err := openScreen()
	if err != nil {
		return fmt.Errorf("use this terminal (TERM=%s): %w; --count prints plain text", os.Getenv("TERM"), err)
	}
	defer screen.Fini()

	events := make(chan tcell.Event, eventQueueLen)
	go screen.ChannelEvents(events, ctx.Done())

	for running {
		view.Width, view.Height = screen.Size()
		paint(screen, view.Draw(picture))

		select {
		case <-ctx.Done():
			return nil
		case picture, running = <-pictures:
		case event := <-events:
			switch event := event.(type) {
			case *tcell.EventKey:
				running = !view.press(event)
			case *tcell.EventResize:
				screen.Sync()
			case *tcell.EventError, nil: // the terminal has closed
				return nil
			}
		}
	}
	return nil
}

func openScreen() (tcell.Screen, error) {
	screen, err := tcell.NewScreen()
	if err != nil {
		return nil, err
	}
	if err := screen.Init(); err != nil {
		return nil, err
	}
	return screen, nil
}

// paint replaces what is on the screen with lines.
func paint(screen tcell.Screen, lines []Line) {
	plain := tcell.StyleDefault
	styles := map[render.Style]tcell.Style{
		render.Bold: plain.Bold(true),
		render.Dim:  plain.Dim(true),
	}
	if render.Colour(os.Stdout) {
		styles[render.Green] = plain.Foreground(tcell.ColorGreen)
		styles[render.Yellow] = plain.Foreground(tcell.ColorOlive)
		styles[render.Red] = plain.Foreground(tcell.ColorMaroon)
	}

	screen.Clear()
	for y, line := range lines {
		screen.PutStrStyled(0, y, render.Safe(line.Text), styles[line.Style].Reverse(line.Selected))
	}
	screen.Show()
}
