package netdev

import (
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"snoopd/snoop"
)

// Joined names a group that this machine has joined on an interface.
type Joined struct {
	Index int
	Group netip.Addr
}

// SourceFilter is the sources that the sockets of one Joined want between them (RFC 3376 3.2).
type SourceFilter struct {
	Exclude bool
	Sources []netip.Addr // sorted
}

// sockets counts those that have joined a group, and those that list each source.
type sockets struct {
	users    int
	includes map[netip.Addr]int
	excludes map[netip.Addr]int
}

// ReadJoined returns the memberships for which keep holds. procNet is /proc/self/net, since netlink has no source filters.
func ReadJoined(procNet fs.FS, keep func(Joined) bool) (map[Joined]SourceFilter, error) {
	r := joinedReader{procNet: procNet, keep: keep, found: map[Joined]*sockets{}}

	err := errors.Join(r.eachRow("igmp", r.readGroup4), r.eachRow("igmp6", r.readGroup6))
	if err == nil && len(r.found) > 0 {
		err = errors.Join(r.eachRow("mcfilter", r.readSource), r.eachRow("mcfilter6", r.readSource))
	}
	if err != nil {
		return nil, fmt.Errorf("read this machine's groups: %w", err)
	}

	filters := map[Joined]SourceFilter{}
	for key, s := range r.found {
		filters[key] = s.filter(key.Group)
	}
	return filters, nil
}

// filter errs towards more sources. The kernel does not show whether each socket has a list,
// so sockets that have no source in common count as one that wants any, unless the group is source-specific.
func (s *sockets) filter(group netip.Addr) SourceFilter {
	var included, excluded []netip.Addr
	allHaveLists := false

	for source, n := range s.includes {
		if n > 0 {
			included = append(included, source)
		}
		allHaveLists = allHaveLists || n == s.users
		if s.excludes[source] == s.users {
			excluded = append(excluded, source)
		}
	}

	f := SourceFilter{Exclude: true, Sources: excluded}
	if allHaveLists || (len(included) > 0 && snoop.IsSSM(group)) {
		f = SourceFilter{Sources: included}
	}
	slices.SortFunc(f.Sources, netip.Addr.Compare)
	return f
}

type joinedReader struct {
	procNet fs.FS
	keep    func(Joined) bool
	found   map[Joined]*sockets
	index   int // of the interface whose rows of "igmp" are being read
}

// eachRow takes a missing file for an empty one, since a kernel may lack IPv6.
func (r *joinedReader) eachRow(name string, read func(line string)) error {
	text, err := fs.ReadFile(r.procNet, name)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}

	for line := range strings.Lines(string(text)) {
		read(line)
	}
	return err
}

// readGroup4 takes an interface's row, "4 br0 : 2 V3", or an indented row of one of its groups: "010101EF 1 0:00000000 0".
func (r *joinedReader) readGroup4(line string) {
	words := strings.Fields(line)
	if len(words) < 2 {
		return
	}
	if !strings.HasPrefix(line, "\t") {
		r.index = number(words[0])
		return
	}

	if group := hexAddress(words[0]); group.Is4() {
		var inMemory [4]byte // the kernel prints its bytes as a number of this machine
		binary.NativeEndian.PutUint32(inMemory[:], binary.BigEndian.Uint32(group.AsSlice()))
		r.add(Joined{r.index, netip.AddrFrom4(inMemory)}, number(words[1]))
	}
}

// readGroup6 takes "4 br0 ff15…01 1 00000004 0".
func (r *joinedReader) readGroup6(line string) {
	if words := strings.Fields(line); len(words) >= 4 {
		r.add(Joined{number(words[0]), hexAddress(words[2])}, number(words[3]))
	}
}

func (r *joinedReader) add(key Joined, users int) {
	if key.Group.IsMulticast() && r.keep(key) {
		r.found[key] = &sockets{users: users, includes: map[netip.Addr]int{}, excludes: map[netip.Addr]int{}}
	}
}

// readSource takes "4 br0 0xef010101 0x0a000009 1 0": the group, a source, and how many sockets include and exclude it.
func (r *joinedReader) readSource(line string) {
	words := strings.Fields(line)
	if len(words) < 6 {
		return
	}

	s := r.found[Joined{number(words[0]), hexAddress(words[2])}]
	if source := hexAddress(words[3]); s != nil && source.IsValid() {
		s.includes[source] = number(words[4])
		s.excludes[source] = number(words[5])
	}
}

// number returns 0 for a word of a heading.
func number(word string) int {
	n, _ := strconv.Atoi(word)
	return n
}

// hexAddress returns the zero Addr for a word of a heading.
func hexAddress(word string) netip.Addr {
	octets, _ := hex.DecodeString(strings.TrimPrefix(word, "0x"))
	address, _ := netip.AddrFromSlice(octets)
	return address
}
