package attach

import (
	"errors"
	"fmt"
	"os"
	"strings"
)

const disableIPv6 = "ipv6/conf/%s/disable_ipv6"

func sysctlFile(key, name string) string { return "/proc/sys/net/" + fmt.Sprintf(key, name) }

// Mute keeps the box's own stack from answering on the interface: by a program
// where the kernel allows, and else by sysctls.
func (h *Held) Mute() (err error) {
	if h.Hook.Mute() == nil {
		return nil
	}
	settings := map[string]string{"ipv4/conf/%s/arp_ignore": "8", "ipv4/conf/%s/rp_filter": "1", disableIPv6: "1"}
	if len(h.Link.Addresses) > 0 {
		delete(settings, disableIPv6) // it would delete the addresses for good
		err = fmt.Errorf("it has the address %v", h.Link.Addresses[0].IP)
	}
	h.sysctls, h.muting = map[string]string{}, map[string]string{}
	for key, value := range settings {
		failed := h.setSysctl(key, value)
		if failed == nil {
			h.muting[key] = value
		} else if !errors.Is(failed, os.ErrNotExist) {
			err = failed
		}
	}
	return err
}

// MuteAgain sets the sysctls that Mute set, if it set any.
func (h *Held) MuteAgain() (err error) {
	for key, value := range h.muting {
		err = errors.Join(err, h.setSysctl(key, value))
	}
	return err
}

func (h *Held) unmuted() bool {
	for key, value := range h.muting {
		if now, err := os.ReadFile(sysctlFile(key, h.Link.Name)); err == nil && strings.TrimSpace(string(now)) != value {
			return true
		}
	}
	return false
}

func (h *Held) setSysctl(key, value string) error {
	file := sysctlFile(key, h.Link.Name)
	old, err := os.ReadFile(file)
	if err != nil || strings.TrimSpace(string(old)) == value {
		return err
	}
	if err := os.WriteFile(file, []byte(value), 0); err != nil {
		return err
	}
	h.sysctls[key] = string(old)
	return nil
}

func (h *Held) restoreSysctls(name string) (err error) {
	for key, value := range h.sysctls {
		err = errors.Join(err, os.WriteFile(sysctlFile(key, name), []byte(value), 0))
	}
	h.sysctls, h.muting = nil, nil
	return err
}
