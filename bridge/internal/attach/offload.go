package attach

import (
	"errors"
	"fmt"
	"slices"

	"github.com/safchain/ethtool"
)

func offloads(name string) (map[string]bool, error) {
	tool, err := ethtool.NewEthtool()
	if err != nil {
		return nil, err
	}
	defer tool.Close()
	return tool.Features(name)
}

// TurnOff turns off those of the offloads that are on.
func (h *Held) TurnOff(features []string) error {
	if len(features) == 0 {
		return nil
	}
	tool, err := ethtool.NewEthtool()
	if err != nil {
		return err
	}
	defer tool.Close()
	state, err := tool.Features(h.Link.Name)
	if err != nil {
		return err
	}
	change, note := map[string]bool{}, &h.Hook.Note
	for _, feature := range features {
		if !state[feature] {
			continue
		}
		change[feature] = false
		if !slices.Contains(note.Features, feature) {
			note.Features = append(note.Features, feature)
		}
	}
	if len(change) == 0 {
		return nil
	}
	if err := errors.Join(h.Hook.SaveNote(), tool.Change(h.Link.Name, change)); err != nil {
		return err
	}
	state, err = tool.Features(h.Link.Name)
	for feature := range change {
		if state[feature] {
			return fmt.Errorf("the driver keeps %s on", feature)
		}
	}
	return err
}

func (h *Held) restoreOffloads(name string) error {
	change := map[string]bool{}
	for _, feature := range h.Hook.Note.Features {
		change[feature] = true
	}
	h.Hook.Note.Features = nil
	if len(change) == 0 {
		return nil
	}
	tool, err := ethtool.NewEthtool()
	if err != nil {
		return err
	}
	defer tool.Close()
	return tool.Change(name, change)
}
