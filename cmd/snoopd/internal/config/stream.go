package config

import (
	"fmt"
	"net/netip"
	"net/url"
	"strconv"
	"strings"
)

// Stream is a stream as a player names it.
type Stream struct {
	Group   netip.Addr
	Source  netip.Addr // optional
	UDPPort uint16     // 0 for any
}

var wellKnownStreams = map[string]string{
	"mdns": "224.0.0.251:5353",     // RFC 6762
	"ssdp": "239.255.255.250:1900", // UPnP
}

// ParseStream takes a group, with or without a UDP port, or a URL as VLC and FFmpeg take it, or the name of a service.
func ParseStream(text string) (s Stream, err error) {
	text = strings.TrimSpace(text)
	if address, isKnown := wellKnownStreams[strings.ToLower(text)]; isKnown {
		text = address
	}

	if scheme, rest, isURL := strings.Cut(text, "://"); isURL {
		if scheme = strings.ToLower(scheme); scheme != "udp" && scheme != "rtp" {
			return Stream{}, fmt.Errorf("%s:// is not multicast; give udp://, rtp:// or the group's address", scheme)
		}
		text = rest
	}

	text, options, _ := strings.Cut(text, "?")
	source, destination, hasAt := strings.Cut(strings.TrimSuffix(text, "/"), "@")
	if !hasAt {
		destination = source
		source = onlySourceIn(options)
	}

	if source != "" {
		if s.Source, _, err = parseEndpoint(source); err != nil {
			return Stream{}, err
		}
	}
	s.Group, s.UDPPort, err = parseEndpoint(destination)
	return s, err
}

// onlySourceIn returns FFmpeg's option "sources", if that names just one.
func onlySourceIn(options string) string {
	values, _ := url.ParseQuery(options) // the options that it can read will do
	if sources := values.Get("sources"); !strings.Contains(sources, ",") {
		return sources
	}
	return ""
}

// parseEndpoint takes an address that may have a port after it, such as 239.1.1.1:5000 or [ff05::2]:5000.
func parseEndpoint(text string) (netip.Addr, uint16, error) {
	host := text
	var port string
	switch {
	case strings.HasPrefix(text, "["):
		host, port, _ = strings.Cut(text[1:], "]")
		port = strings.TrimPrefix(port, ":")
	case strings.Count(text, ":") == 1:
		host, port, _ = strings.Cut(text, ":")
	}

	address, err := ParseAddr(host)
	if err != nil || port == "" {
		return address, 0, err
	}

	number, err := strconv.ParseUint(port, 10, 16)
	if err != nil || number == 0 {
		return netip.Addr{}, 0, fmt.Errorf("%q is not a UDP port; give one from 1 to 65535", port)
	}
	return address, uint16(number), nil
}
