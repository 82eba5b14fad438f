package wire

import (
	"math"
	"time"
)

// A query gives its times as codes. A code whose top bit is clear is the value itself.
// Any other is a floating-point number:
//
//	code  = | 1 | exp | mant |
//	value = (mant | 1<<mantBits) << (exp + 3)

// The width of the mantissa in each kind of code.
const (
	Code8  = 4  // IGMP's Max Resp Code, and QQIC (RFC 3376 4.1.1 and 4.1.7)
	Code16 = 12 // MLD's Maximum Response Code (RFC 3810 5.1.3)
)

const (
	expBits = 3
	maxExp  = 1<<expBits - 1
	expBias = 3
)

// Decode returns the value of a code.
func Decode(code, mantBits int) int {
	topBit := 1 << (mantBits + expBits)
	if code < topBit {
		return code
	}

	impliedBit := 1 << mantBits
	mant := code & (impliedBit - 1)
	exp := (code >> mantBits) & maxExp
	return (mant | impliedBit) << (exp + expBias)
}

// Encode returns the largest code that stands for no more than value.
func Encode(value, mantBits int) int {
	topBit := 1 << (mantBits + expBits)
	if value < topBit {
		return value
	}

	impliedBit := 1 << mantBits
	for exp := range maxExp + 1 {
		mant := (value >> (exp + expBias)) - impliedBit
		if mant < impliedBit {
			return topBit | (exp << mantBits) | mant
		}
	}
	return topBit | (topBit - 1) // the largest code of all
}

// QQIC returns the code of a query interval. It rounds up, since a router that
// adopts a shorter interval than the real one would expire memberships early.
func QQIC(interval time.Duration) byte {
	seconds := int((interval + time.Second - 1) / time.Second)
	code := Encode(seconds, Code8)
	if Decode(code, Code8) < seconds && code < math.MaxUint8 {
		code++
	}
	return byte(code)
}
