package events

import (
	"context"
	"log/slog"
	"time"

	"golang.org/x/time/rate"

	"snoopd/snoop"
)

// Hosts can cause most kinds of log line, so the rate of all lines is limited.
const (
	logBurst = 50
	logEvery = time.Second
)

// SubscribeLogged returns a subscription to the later events that belong in a log.
func (s *Stream) SubscribeLogged() *Subscription { return s.subscribe(isLogged) }

// isLogged leaves out the events of single memberships and refusals. Warnings sum up their faults.
func isLogged(kind snoop.EventKind) bool {
	switch kind {
	case snoop.EventJoin, snoop.EventChange, snoop.EventLeave, snoop.EventExpiry, snoop.EventLimit, snoop.EventRefused:
		return false
	}
	return true
}

// Log logs the events at a bounded rate, until the stream closes.
func (sub *Subscription) Log(log *slog.Logger) {
	limiter := rate.NewLimiter(rate.Every(logEvery), logBurst)
	for ev := range sub.C {
		if !limiter.Allow() {
			sub.missed.Add(1)
			continue
		}

		level := slog.LevelInfo
		if ev.Kind == snoop.EventWarning {
			level = slog.LevelWarn
		}
		log.LogAttrs(context.Background(), level, ev.Cause, attrsOf(ev, sub.Missed())...)
	}
}

// attrsOf returns the attributes of an event's log line, which follows some that were suppressed.
func attrsOf(ev snoop.Event, suppressed uint64) []slog.Attr {
	var attrs []slog.Attr
	if ev.Kind != snoop.EventWarning {
		attrs = append(attrs, slog.String("event", string(ev.Kind)))
	}

	if ev.Port != "" {
		attrs = append(attrs, slog.String("port", ev.Port))
	}
	if ev.VLAN != 0 {
		attrs = append(attrs, slog.Int("vlan", int(ev.VLAN)))
	}
	if ev.Host.IsValid() {
		attrs = append(attrs, slog.String("address", ev.Host.String()))
	}

	if suppressed > 0 {
		attrs = append(attrs, slog.Uint64("lines_suppressed", suppressed))
	}
	return attrs
}
