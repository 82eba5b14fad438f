package wire

import "net/netip"

// The layout of an IGMPv3 or MLDv2 report (RFC 3376 4.2, RFC 3810 5.2).
const (
	recordCountOffset = 6

	// MinReportLen is the length of a report without records.
	MinReportLen = 8
)

// The layout of a group record. The sources follow the group, and the auxiliary data follows the sources.
const (
	recordTypeOffset        = 0
	recordAuxLenOffset      = 1
	recordSourceCountOffset = 2
	recordGroupOffset       = 4

	auxLenUnit = 4 // bytes
)

// Record is the shape of igmp.Record, which this package cannot import.
type Record[T ~uint8] = struct {
	Type    T
	Group   netip.Addr
	Sources []netip.Addr
}

// ParseReport reads the group records of a report, and skips their auxiliary data.
// The report must have at least MinReportLen bytes.
func ParseReport[R ~Record[T], T ~uint8](report []byte, addrLen int) ([]R, bool) {
	count := Uint16(report, recordCountOffset)
	b := report[MinReportLen:]
	minRecordLen := recordGroupOffset + addrLen
	if count*minRecordLen > len(b) { // before a false count can allocate memory
		return nil, false
	}

	records := make([]R, count)
	for i := range records {
		if len(b) < minRecordLen {
			return nil, false
		}
		sourceCount := Uint16(b, recordSourceCountOffset)
		auxLen := int(b[recordAuxLenOffset]) * auxLenUnit
		recordLen := minRecordLen + sourceCount*addrLen + auxLen
		if recordLen > len(b) {
			return nil, false
		}

		sources, _ := parseSources(b[minRecordLen:], sourceCount, addrLen) // recordLen covers them
		records[i] = R{
			Type:    T(b[recordTypeOffset]),
			Group:   Addr(b, recordGroupOffset, addrLen),
			Sources: sources,
		}
		b = b[recordLen:]
	}
	return records, true
}

// MarshalReport returns a report of the given message type, with a zero checksum.
func MarshalReport[R ~Record[T], T ~uint8](typ byte, records []R, addrLen int) []byte {
	b := []byte{typ, 0, 0, 0, 0, 0} // type, reserved, checksum, reserved
	b = AppendUint16(b, len(records))

	for _, r := range records {
		record := Record[T](r)
		b = append(b, byte(record.Type), 0) // no auxiliary data
		b = AppendUint16(b, len(record.Sources))
		b = AppendAddr(b, record.Group, addrLen)
		b = appendSources(b, record.Sources, addrLen)
	}
	return b
}
