package plan

import (
	"fmt"
	"slices"

	"snoopd/bridge/internal/netdev"
)

// xdpDrivers can redirect and transmit XDP frames in Linux 6.1. From 6.3 the kernel tells.
var xdpDrivers = []string{
	"atlantic", "bnxt_en", "cpsw", "ena", "fsl_dpaa2_eth", "fsl_enetc", "hv_netvsc", "i40e", "ice", "igb", "igc",
	"ixgbe", "mlx5_core", "mvneta", "mvpp2", "qede", "sfc", "st_gmac", "virtio_net",
}

// unfitForXDP says why auto does not try XDP on an interface, if it does not.
func unfitForXDP(l netdev.Link) error {
	if l.Kind != netdev.KindNIC {
		return fmt.Errorf("%s is a %s device, not a NIC; tc suits it and needs nothing of its far end", l.Name, l.Kind)
	}
	fit := slices.Contains(xdpDrivers, l.Driver)
	if features := l.XDPFeatures; features.Known {
		fit = features.Receive && features.Redirect // many offer to transmit only once a program is attached
	}
	if !fit {
		return fmt.Errorf("the driver of %s (%s) cannot receive, redirect and transmit XDP frames", l.Name, l.Driver)
	}
	return nil
}

// harmfulOffloads are those that no datapath can live with.
func harmfulOffloads(l netdev.Link) []string {
	features := []string{"rx-lro"} // what the NIC has merged cannot be taken apart again
	if l.Driver == "e1000" {       // it drops the priority bits of the tags that it strips
		features = append(features, "rx-vlan-hw-parse")
	}
	return features
}

// xdpOffloads are those that keep tags out of the frame, where XDP looks for them.
func xdpOffloads(l netdev.Link) []string {
	features := []string{"rx-vlan-hw-parse", "rx-vlan-stag-hw-parse"}
	if l.Kind == netdev.KindVeth { // for the far end's XDP
		features = append(features, "tx-vlan-hw-insert", "tx-vlan-stag-hw-insert")
	}
	return features
}
