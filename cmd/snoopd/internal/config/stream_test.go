package config

import (
	"fmt"
	"strings"
	"testing"
)

func TestParseStream(t *testing.T) {
	for text, want := range map[string]string{
		"239.1.1.1":                                 "{239.1.1.1 invalid IP 0}",
		" 239.1.1.1:5000\n":                         "{239.1.1.1 invalid IP 5000}",
		"udp://@239.1.1.1:5000":                     "{239.1.1.1 invalid IP 5000}",
		"RTP://239.1.1.1:5004/":                     "{239.1.1.1 invalid IP 5004}",
		"rtp://10.0.0.9@232.1.1.1:5004":             "{232.1.1.1 10.0.0.9 5004}",
		"udp://232.1.1.1:5?ttl=1&sources=10.0.0.9":  "{232.1.1.1 10.0.0.9 5}",
		"udp://232.1.1.1?sources=10.0.0.8,10.0.0.9": "{232.1.1.1 invalid IP 0}",
		"ff05::2":                   "{ff05::2 invalid IP 0}",
		"[ff05::2]:5000":            "{ff05::2 invalid IP 5000}",
		"udp://[fd00::9]@[ff35::2]": "{ff35::2 fd00::9 0}",
		"mDNS":                      "{224.0.0.251 invalid IP 5353}",
		"ssdp":                      "{239.255.255.250 invalid IP 1900}",

		"239.1.1.1:70000":   "not a UDP port",
		"rtsp://cam/live":   "rtsp:// is not multicast",
		"udp://@:5000":      "not an IP address",
		"udp://x@239.1.1.1": "not an IP address",
	} {
		stream, err := ParseStream(text)
		if got := fmt.Sprint(stream, err); !strings.Contains(got, want) || (err == nil) != strings.HasPrefix(want, "{") {
			t.Errorf("%q: got %s, want %s", text, got, want)
		}
	}
}
