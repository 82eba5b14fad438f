// Package ethtool reads an interface's offloads and channels, and changes its offloads. Any goroutine may call it.
//
// safchain/ethtool 0.7 gives the kernel addresses on the goroutine's stack as plain numbers.
// When the stack moves, a reply is lost and lands in other memory.
package ethtool

import (
	"fmt"
	"slices"
	"unsafe"

	"golang.org/x/sys/unix"
)

// From linux/ethtool.h. Each request is a list of 32-bit words that starts with its command.
const (
	featureSet = 4 // ETH_SS_FEATURES
	nameWords  = 8 // ETH_GSTRING_LEN

	// The features come in blocks of 32, after the command and the number of blocks.
	featuresInABlock = 32
	blocksAt         = 2
)

// The words of struct ethtool_get_features_block.
const (
	available = iota
	_
	active
	_
	getBlockWords
)

// The words of struct ethtool_set_features_block.
const (
	valid = iota
	requested
	setBlockWords
)

// Feature is the state of an offload.
type Feature struct {
	On    bool
	Fixed bool
}

// Features returns an interface's offloads, by their kernel names.
func Features(device string) (map[string]Feature, error) {
	names, err := featureNames(device)
	if err != nil {
		return nil, err
	}

	words := featuresRequest(unix.ETHTOOL_GFEATURES, len(names), getBlockWords)
	if err := request(device, words); err != nil {
		return nil, err
	}

	features := map[string]Feature{}
	for i, name := range names {
		block, bit := blockOf(words, i, getBlockWords)
		features[name] = Feature{On: block[active]&bit != 0, Fixed: block[available]&bit == 0}
	}
	delete(features, "") // a bit that is not in use
	return features, nil
}

// Change turns offloads on or off. A driver may accept that and not do it.
func Change(device string, change map[string]bool) error {
	names, err := featureNames(device)
	if err != nil {
		return err
	}

	words := featuresRequest(unix.ETHTOOL_SFEATURES, len(names), setBlockWords)
	for name, on := range change {
		i := slices.Index(names, name)
		if i < 0 {
			return fmt.Errorf("the kernel has no offload %q", name)
		}

		block, bit := blockOf(words, i, setBlockWords)
		block[valid] |= bit
		if on {
			block[requested] |= bit
		}
	}
	return request(device, words)
}

func featuresRequest(command uint32, features, blockWords int) []uint32 {
	blocks := (features + featuresInABlock - 1) / featuresInABlock
	return append([]uint32{command, uint32(blocks)}, make([]uint32, blocks*blockWords)...)
}

func blockOf(words []uint32, feature, blockWords int) (block []uint32, bit uint32) {
	return words[blocksAt+feature/featuresInABlock*blockWords:], 1 << (feature % featuresInABlock)
}

// featureNames returns the names in the order of their bits.
func featureNames(device string) (names []string, _ error) {
	const countAt, namesAt = 4, 3

	info := []uint32{unix.ETHTOOL_GSSET_INFO, 0, 1 << featureSet, 0, countAt: 0} // the mask has 64 bits, little-endian
	if err := request(device, info); err != nil {
		return nil, err
	}

	count := info[countAt]
	words := append([]uint32{unix.ETHTOOL_GSTRINGS, featureSet, count}, make([]uint32, count*nameWords)...)
	if err := request(device, words); err != nil {
		return nil, err
	}

	for name := range slices.Chunk(words[namesAt:], nameWords) {
		names = append(names, unix.ByteSliceToString(unsafe.Slice((*byte)(unsafe.Pointer(&name[0])), 4*nameWords)))
	}
	return names, nil
}

// Channels returns how many combined channels a NIC has, or 0 if it does not tell.
func Channels(device string) int {
	const combinedCountAt = 8

	words := []uint32{unix.ETHTOOL_GCHANNELS, combinedCountAt: 0}
	if request(device, words) != nil {
		return 0
	}
	return int(words[combinedCountAt])
}

// Driver returns the name of a NIC's driver, or "" if it does not tell.
func Driver(device string) string {
	var info unix.EthtoolDrvinfo
	info.Cmd = unix.ETHTOOL_GDRVINFO

	_ = ioctl(device, unsafe.Pointer(&info)) // after an error the name is empty
	return unix.ByteSliceToString(info.Driver[:])
}

// request has the kernel overwrite words with its reply.
func request(device string, words []uint32) error { return ioctl(device, unsafe.Pointer(&words[0])) }

func ioctl(device string, data unsafe.Pointer) error {
	socket, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(socket)

	ifreq := struct {
		name [unix.IFNAMSIZ]byte
		data unsafe.Pointer // a pointer, so that the runtime updates it
		_    [16]byte
	}{data: data}
	copy(ifreq.name[:unix.IFNAMSIZ-1], device)

	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(socket), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&ifreq))); errno != 0 {
		return errno
	}
	return nil
}
