package attach

import (
	"errors"
	"fmt"
	"slices"

	"snoopd/bridge/internal/ethtool"
)

// readOffloads has true for the offloads that are on.
func readOffloads(name string) (map[string]bool, error) {
	features, err := ethtool.Features(name)

	isOn := map[string]bool{}
	for offload, state := range features {
		isOn[offload] = state.On
	}
	return isOn, err
}

// TurnOffOffloads turns off those of the offloads that are on. They have ethtool's names.
func (i *Interface) TurnOffOffloads(offloads []string) error {
	if len(offloads) == 0 {
		return nil
	}

	isOn, err := readOffloads(i.Link.KernelName())
	if err != nil {
		return err
	}

	change := map[string]bool{}
	record := &i.hook.Note
	for _, offload := range offloads {
		if !isOn[offload] {
			continue
		}
		change[offload] = false
		if !slices.Contains(record.Features, offload) {
			record.Features = append(record.Features, offload)
		}
	}
	if len(change) == 0 {
		return nil
	}

	if err := errors.Join(i.hook.SaveNote(), ethtool.Change(i.Link.KernelName(), change)); err != nil {
		return err
	}

	// A driver may accept the change and not make it.
	isOn, err = readOffloads(i.Link.KernelName())
	if err != nil {
		return err
	}
	for offload := range change {
		if isOn[offload] {
			return fmt.Errorf("the driver keeps %s on", offload)
		}
	}
	return nil
}

func (i *Interface) restoreOffloads(name string) error {
	change := map[string]bool{}
	for _, offload := range i.hook.Note.Features {
		change[offload] = true
	}
	i.hook.Note.Features = nil

	if len(change) == 0 {
		return nil
	}
	return ethtool.Change(name, change)
}
