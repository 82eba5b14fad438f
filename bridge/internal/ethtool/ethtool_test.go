package ethtool

import (
	"sync"
	"testing"
)

// atDepth calls f with more of the stack in use, so that at some depth the stack must grow inside f.
//
//go:noinline
func atDepth(depth int, f func()) {
	if depth == 0 {
		f()
		return
	}
	atDepth(depth-1, f)
}

func TestAReplySurvivesAStackThatMoves(t *testing.T) {
	for depth := range 1500 {
		var fresh sync.WaitGroup
		fresh.Go(func() {
			atDepth(depth, func() {
				features, err := Features("lo")
				if err != nil || features["loopback"] != (Feature{On: true, Fixed: true}) || features["rx-lro"].On {
					t.Errorf("at depth %d: %v, %v", depth, features, err)
				}
			})
		})
		fresh.Wait()
	}
}
