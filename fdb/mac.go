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
	// refreshAfter is how often a station's time is rewritten. Rare writes let the CPUs share its cache line.
	refreshAfter = 250 * time.Millisecond
)

// Station is an entry of the MAC table.
type Station struct {
	Key   StationKey
	Port  int
	Epoch uint16 // the port's Epoch when the station was last seen
	Age   time.Duration
}

// Current reports whether a station is still valid: it has not aged out, and its port's Epoch has not changed.
func (s *Settings) Current(st Station) bool {
	return st.Age < Ageing && st.Epoch == s.Ports[st.Port].Epoch
}

// Move says that a station has come to Port from another port.
type Move struct {
	Port int
	VLAN uint16
}

// StationKey is a MAC address in the low 48 bits, little-endian, and its VLAN above.
type StationKey uint64

const keyVLANShift = 48

func stationKey(vlan uint16, mac []byte) StationKey {
	address := StationKey(binary.LittleEndian.Uint32(mac)) | StationKey(binary.LittleEndian.Uint16(mac[4:]))<<32
	return address | StationKey(vlan)<<keyVLANShift
}

// VLAN returns the station's VLAN.
func (k StationKey) VLAN() uint16 { return uint16(k >> keyVLANShift) }

// MAC returns the station's address.
func (k StationKey) MAC() []byte { return binary.LittleEndian.AppendUint64(nil, uint64(k))[:macLen] }

// A station is stored in one word, so that a move is one atomic store. From the
// lowest bit, the word has 8 bits of port, 16 of epoch and 40 of time in milliseconds.
const (
	stationEpochShift = 8
	stationTimeShift  = 24
)

func packStation(port int, epoch uint16, now time.Duration) uint64 {
	return uint64(now.Milliseconds())<<stationTimeShift | uint64(epoch)<<stationEpochShift | uint64(port)
}

func unpackStation(key StationKey, word uint64, now time.Duration) Station {
	lastSeen := time.Duration(word>>stationTimeShift) * time.Millisecond
	return Station{
		Key:   key,
		Port:  int(uint8(word)),
		Epoch: uint16(word >> stationEpochShift),
		Age:   max(0, now-lastSeen),
	}
}

// macTable holds the stations, each in its packed form.
type macTable struct {
	hash     hash[StationKey, atomic.Uint64]
	size     atomic.Int32
	sweeping sync.Mutex // hash allows one remover at a time
}

// learn notes that a station was seen on a port. It reports whether the station is in the
// table, which a new one is not if the table is full, and whether it was last seen on another port.
func (m *macTable) learn(key StationKey, port int, epoch uint16, now time.Duration) (known, moved bool) {
	word := packStation(port, epoch, now)
	if n := m.hash.get(key); n != nil {
		station := unpackStation(key, n.value.Load(), now)
		moved = station.Port != port
		if moved || station.Epoch != epoch || station.Age > refreshAfter {
			n.value.Store(word)
		}
		return true, moved
	}

	if m.size.Add(1) > MaxStations {
		m.size.Add(-1)
		return false, false
	}

	n := &node[StationKey, atomic.Uint64]{key: key}
	n.value.Store(word)
	if !m.hash.insert(n) {
		// Another goroutine has just learned the same station.
		m.size.Add(-1)
	}
	return true, false
}

// Sweep calls remove with every station, and removes those for which it returns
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
