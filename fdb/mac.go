package fdb

import (
	"encoding/binary"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// MaxStations is the size of the MAC table.
	MaxStations = 65536
	// Ageing is how long a silent station is remembered.
	Ageing = 300 * time.Second
	// A station's time is rewritten only this often, to keep its cache line shared.
	refreshAfter = 250 * time.Millisecond
)

// Station is an entry of the MAC table.
type Station struct {
	Key   StationKey
	Port  int
	Epoch uint16
	Age   time.Duration
}

// Move says that a station has come to Port from another.
type Move struct {
	Port int
	VLAN uint16
}

// StationKey is a MAC address in the low 48 bits, little-endian, and its VLAN above.
type StationKey uint64

func stationKey(vlan uint16, mac []byte) StationKey {
	return StationKey(binary.LittleEndian.Uint32(mac)) | StationKey(binary.LittleEndian.Uint16(mac[4:]))<<32 | StationKey(vlan)<<48
}

// VLAN returns the station's VLAN.
func (k StationKey) VLAN() uint16 { return uint16(k >> 48) }

// MAC returns the station's address.
func (k StationKey) MAC() []byte { return binary.LittleEndian.AppendUint64(nil, uint64(k))[:6] }

// Current reports whether a station still counts.
func (s *Settings) Current(st Station) bool {
	return st.Age < Ageing && st.Epoch == s.Ports[st.Port].Epoch
}

// macTable packs port, epoch and time into a word, so a move is one store.
type macTable struct {
	hash     hash[StationKey, atomic.Uint64]
	size     atomic.Int32
	sweeping sync.Mutex
}

func packStation(port int, epoch uint16, now time.Duration) uint64 {
	return uint64(now.Milliseconds())<<24 | uint64(epoch)<<8 | uint64(port)
}

func unpackStation(key StationKey, word uint64, now time.Duration) Station {
	return Station{key, int(word & 0xff), uint16(word >> 8), max(0, now-time.Duration(word>>24)*time.Millisecond)}
}

// learn reports whether the station is now known, which it is not if the table
// is full, and whether it was last seen on another port.
func (m *macTable) learn(key StationKey, port int, epoch uint16, now time.Duration) (known, moved bool) {
	word := packStation(port, epoch, now)
	if n := m.hash.get(key); n != nil {
		st := unpackStation(key, n.value.Load(), now)
		if st.Port != port || st.Epoch != epoch || st.Age > refreshAfter {
			n.value.Store(word)
		}
		return true, st.Port != port
	}
	if m.size.Add(1) > MaxStations {
		m.size.Add(-1)
		return false, false
	}
	n := &node[StationKey, atomic.Uint64]{key: key}
	n.value.Store(word)
	if !m.hash.insert(n) {
		m.size.Add(-1)
	}
	return true, false
}

// Sweep shows every station to remove, and removes those for which it returns
// true. now is on the clock that Decide is given.
func (t *Table) Sweep(now time.Duration, remove func(Station) bool) {
	m := &t.macs
	m.sweeping.Lock()
	defer m.sweeping.Unlock()
	for n := range m.hash.all {
		if remove(unpackStation(n.key, n.value.Load(), now)) {
			m.hash.remove(n)
			m.size.Add(-1)
		}
	}
}
