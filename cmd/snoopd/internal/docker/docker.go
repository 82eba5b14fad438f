// Package docker reads the names of containers and networks from Docker's API, which Podman serves too.
// It makes two kinds of GET request, over a Unix socket of this machine.
package docker

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"strings"
)

const (
	maxReplyLen = 64 << 20
	// shortIDLen is how much of a network's ID is in the name of its bridge.
	shortIDLen = 12
)

// API is the path of a socket.
type API string

// Podman is where Podman's service listens, if it is enabled.
const Podman API = "/run/podman/podman.sock"

// Local returns Docker's socket. A $DOCKER_HOST on another machine has no say about this one's bridges.
func Local() API {
	if path, isLocal := strings.CutPrefix(os.Getenv("DOCKER_HOST"), "unix://"); isLocal {
		return API(path)
	}
	return "/run/docker.sock"
}

// Endpoint is a container's interface on one network.
type Endpoint struct {
	Container         string `json:"-"`
	MacAddress        string
	IPAddress         string
	GlobalIPv6Address string
}

// Endpoints lists the interfaces of the running containers.
func (api API) Endpoints(ctx context.Context) ([]Endpoint, error) {
	type container struct {
		Names           []string
		NetworkSettings struct{ Networks map[string]Endpoint }
	}
	containers, err := list[container](ctx, api, "/containers/json")

	var endpoints []Endpoint
	for _, c := range containers {
		for _, endpoint := range c.NetworkSettings.Networks {
			endpoint.Container = ownName(c.Names)
			endpoints = append(endpoints, endpoint)
		}
	}
	return endpoints, err
}

// ownName picks "/tv" from among the names that other containers link to it by, such as "/web/tv".
func ownName(names []string) string {
	for _, name := range names {
		if name = strings.TrimPrefix(name, "/"); !strings.Contains(name, "/") {
			return name
		}
	}
	return ""
}

// Bridges returns the Linux bridge of each network that has one, by the network's name.
func (api API) Bridges(ctx context.Context) (map[string]string, error) {
	type network struct {
		Name, ID, Driver string
		Options          map[string]string
	}
	networks, err := list[network](ctx, api, "/networks")

	bridges := map[string]string{}
	for _, n := range networks {
		if n.Driver == "bridge" && len(n.ID) >= shortIDLen {
			bridges[n.Name] = cmp.Or(n.Options["com.docker.network.bridge.name"], "br-"+n.ID[:shortIDLen])
		}
	}
	return bridges, err
}

func list[Item any](ctx context.Context, api API, path string) (items []Item, _ error) {
	transport := &http.Transport{
		DisableKeepAlives: true,
		DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, "unix", string(api))
		},
	}

	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://docker"+path, nil)
	if err != nil {
		return nil, err
	}
	response, err := transport.RoundTrip(request)
	if err != nil {
		return nil, err
	}
	defer func() { _ = response.Body.Close() }()

	if response.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("%s answers %s", api, response.Status)
	}
	err = json.NewDecoder(io.LimitReader(response.Body, maxReplyLen)).Decode(&items)
	return items, err
}
