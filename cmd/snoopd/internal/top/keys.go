package top

import (
	"math"

	"github.com/gdamore/tcell/v2"
)

// portsPerScroll is how many ports the left and right keys scroll by.
const portsPerScroll = 4

// keyLetters has, for each movement key, the letter that does the same.
var keyLetters = map[tcell.Key]rune{
	tcell.KeyUp:    'k',
	tcell.KeyDown:  'j',
	tcell.KeyLeft:  'h',
	tcell.KeyRight: 'l',
	tcell.KeyPgUp:  'b',
	tcell.KeyPgDn:  ' ',
	tcell.KeyHome:  'g',
	tcell.KeyEnd:   'G',
}

// press changes the view for a key, and reports whether the key quits.
func (v *View) press(key *tcell.EventKey) (quit bool) {
	switch key.Key() {
	case tcell.KeyCtrlC, tcell.KeyCtrlD:
		return true

	case tcell.KeyEscape:
		if v.Search == "" && !v.typing {
			return true
		}
		v.Search = ""
		v.typing = false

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
		v.Search += string(key.Rune())
		v.cursor = 0

	default:
		return v.command(keyLetters[key.Key()])
	}
	return false
}

// command carries out a letter's command, and reports whether it quits. It may move
// the cursor or the scroll position out of range, which Draw corrects.
func (v *View) command(letter rune) (quit bool) {
	switch letter {
	case 'q', 'Q':
		return true
	case '/':
		v.Search = ""
		v.typing = true

	case 's':
		v.Order = (v.Order + 1) % Order(len(Orders))
		v.Reversed = false
		v.cursor = 0
	case 'r':
		v.Reversed = !v.Reversed
		v.cursor = 0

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
		v.firstPort += portsPerScroll
	case 'h':
		v.firstPort -= portsPerScroll
	}
	return false
}
