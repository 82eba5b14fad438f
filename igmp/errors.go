package igmp

// Error is a reason to reject a packet. The set is closed, so that its names
// can label counters.
type Error uint8

// The reasons.
const (
	ErrNotControl  Error = iota // the packet is of another protocol
	ErrIPHeader                 // the IP header has a wrong version or wrong lengths
	ErrIPChecksum               // the IPv4 header checksum is wrong
	ErrFragment                 // the packet is an IP fragment
	ErrTruncated                // the packet is shorter than its lengths and counts say
	ErrChecksum                 // the message checksum is wrong
	ErrQueryLength              // the length of a query fits no version (RFC 3376 7.1)
	ErrAddress                  // the message has an address that its kind does not allow

	// NumErrors is the size of an array indexed by Error.
	NumErrors = iota
)

var errorText = [NumErrors]struct{ name, text string }{
	ErrNotControl:  {"not_control", "not a multicast control message"},
	ErrIPHeader:    {"bad_ip_header", "malformed IP header"},
	ErrIPChecksum:  {"bad_ip_checksum", "bad IP header checksum"},
	ErrFragment:    {"fragment", "fragmented message"},
	ErrTruncated:   {"truncated", "message cut short"},
	ErrChecksum:    {"bad_checksum", "bad checksum"},
	ErrQueryLength: {"bad_query_length", "query length fits no version"},
	ErrAddress:     {"bad_address", "address not allowed in this message"},
}

// Error returns the reason in words.
func (e Error) Error() string { return errorText[e].text }

// Name returns the reason as an identifier.
func (e Error) Name() string { return errorText[e].name }
