package attach

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"snoopd/bridge/internal/netdev"
)

// sysctl is the path of an interface's setting under /proc/sys/net, with %s for the interface's name.
type sysctl string

const (
	arpIgnore   sysctl = "ipv4/conf/%s/arp_ignore"
	rpFilter    sysctl = "ipv4/conf/%s/rp_filter"
	disableIPv6 sysctl = "ipv6/conf/%s/disable_ipv6"
)

func (s sysctl) file(name string) string { return "/proc/sys/net/" + fmt.Sprintf(string(s), name) }

// BlockLocalStack keeps this machine's own IP stack from answering on the interface. It uses a
// TCX program where the kernel allows that, and otherwise sysctls. A failure is added to Warnings.
func (i *Interface) BlockLocalStack() {
	if i.hook.Mute() == nil {
		return
	}

	if err := i.sysctls.block(i.Link); err != nil {
		i.warnings = append(i.warnings, "this machine's own stack may still answer on this port: "+err.Error())
	}
}

// RepairSysctls sets the sysctls again that BlockLocalStack set, if it set any.
func (i *Interface) RepairSysctls() (err error) {
	for key, value := range i.sysctls.wanted {
		err = errors.Join(err, i.sysctls.set(key, i.Link.KernelName(), value))
	}
	return err
}

// sysctls is the settings that block the local stack on one interface.
type sysctls struct {
	wanted map[sysctl]string
	former map[sysctl]string // of those that snoopd had to change
}

// block sets as many of the sysctls as it can.
func (s *sysctls) block(l netdev.Link) (err error) {
	settings := map[sysctl]string{
		arpIgnore:   "8", // answer for no address
		rpFilter:    "1", // strict
		disableIPv6: "1",
	}
	if len(l.Addresses) > 0 {
		delete(settings, disableIPv6) // it would delete the addresses for good
		err = fmt.Errorf("it has the address %v", l.Addresses[0].IP)
	}

	s.wanted = map[sysctl]string{}
	s.former = map[sysctl]string{}
	for key, value := range settings {
		switch failure := s.set(key, l.KernelName(), value); {
		case failure == nil:
			s.wanted[key] = value
		case !errors.Is(failure, os.ErrNotExist):
			err = failure
		}
	}
	return err
}

func (s *sysctls) set(key sysctl, name, value string) error {
	old, err := os.ReadFile(key.file(name))
	if err != nil {
		return err
	}
	if strings.TrimSpace(string(old)) == value {
		return nil
	}

	if err := os.WriteFile(key.file(name), []byte(value), 0); err != nil {
		return err
	}
	s.former[key] = string(old)
	return nil
}

// changed reports whether another program has changed one of the settings.
func (s *sysctls) changed(name string) bool {
	for key, value := range s.wanted {
		found, err := os.ReadFile(key.file(name))
		if err == nil && strings.TrimSpace(string(found)) != value {
			return true
		}
	}
	return false
}

func (s *sysctls) restore(name string) (err error) {
	for key, value := range s.former {
		err = errors.Join(err, os.WriteFile(key.file(name), []byte(value), 0))
	}

	*s = sysctls{}
	return err
}
