package wire

import (
	"math"
	"time"
)

// The layout of a multicast router advertisement (RFC 4286 3.2).
const (
	advertisementPeriodOffset     = 1
	advertisementIntervalOffset   = 4
	advertisementRobustnessOffset = 6

	// AdvertisementLen is the length of an advertisement.
	AdvertisementLen = 8
)

// ParseAdvertisement reads an advertisement from b, which must have at least AdvertisementLen bytes.
// period is the time between advertisements, and interval the time between the router's queries.
func ParseAdvertisement(b []byte) (period, interval time.Duration, robustness int) {
	period = time.Duration(b[advertisementPeriodOffset]) * time.Second
	interval = time.Duration(Uint16(b, advertisementIntervalOffset)) * time.Second
	return period, interval, Uint16(b, advertisementRobustnessOffset)
}

// MarshalAdvertisement returns an advertisement of the given message type, with a zero checksum.
func MarshalAdvertisement(typ byte, period, interval time.Duration, robustness int) []byte {
	periodSeconds := min(int64(period/time.Second), math.MaxUint8)
	intervalSeconds := min(int64(interval/time.Second), math.MaxUint16)

	b := []byte{typ, byte(periodSeconds), 0, 0}
	b = AppendUint16(b, int(intervalSeconds))
	return AppendUint16(b, robustness)
}

// The layout of a PIM hello (RFC 7761 4.9.2). Its options follow the header.
const (
	pimV2Hello = 0x20 // the first byte: version 2, type 0

	optionTypeOffset  = 0
	optionLenOffset   = 2
	optionValueOffset = 4

	optionHoldTime  = 1
	holdTimeLen     = 2
	defaultHoldTime = 105 * time.Second // Default_Hello_Holdtime
)

// IsHello reports whether a PIM message is a version 2 hello.
func IsHello(b []byte) bool { return len(b) > 0 && b[0] == pimV2Hello }

// ParseHello returns the hold time of a PIM hello.
func ParseHello(b []byte) (time.Duration, bool) {
	if len(b) < HeaderLen {
		return 0, false
	}

	holdTime := defaultHoldTime
	for options := b[HeaderLen:]; len(options) > 0; {
		if len(options) < optionValueOffset {
			return 0, false
		}
		valueLen := Uint16(options, optionLenOffset)
		optionLen := optionValueOffset + valueLen
		if optionLen > len(options) {
			return 0, false
		}

		if Uint16(options, optionTypeOffset) == optionHoldTime && valueLen == holdTimeLen {
			holdTime = time.Duration(Uint16(options, optionValueOffset)) * time.Second
		}
		options = options[optionLen:]
	}
	return holdTime, true
}
