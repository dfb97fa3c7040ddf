package wire

import (
	"net/url"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sluice-actors/sluice/internal/list"
	"github.com/sluice-actors/sluice/internal/route"
	"github.com/sluice-actors/sluice/supervisor"
)

const (
	// hostLife is how long an idle quota is kept. It outlasts the gaps between a
	// controller's waves, so that what was learned of a limit is paid for once.
	hostLife = 6 * time.Hour
	// maxHosts is how many quotas are kept, apart from those in use or paused.
	maxHosts = 512
	// maxPausedHosts is where even a quota that is paused is forgotten.
	maxPausedHosts = 4 * maxHosts
	// maxNames bounds each of the kinds of name that come from outside: the routes
	// that a user names, and the scopes that a server does.
	maxNames = 256
	// maxNameLength is longer than any such name that is not an id.
	maxNameLength = 256
)

// host is a quota, and what is known of the API behind it.
type host struct {
	name    string
	quota   *supervisor.Quota
	callers atomic.Int32 // in Respond
	http1   atomic.Bool  // its last response came by HTTP/1

	// Guarded by hosts.mu.
	node list.Node[*host]
	used time.Time

	mu                  sync.Mutex
	routes              route.Table
	namedRoutes, scopes names
}

// hosts makes a quota on its first use, and forgets those that are idle as it goes.
type hosts struct {
	pattern supervisor.QuotaConfig

	mu     sync.Mutex
	byName map[string]*host
	byUse  list.List[*host] // the latest last
}

func (t *hosts) get(name string) *host {
	now := time.Now()
	t.mu.Lock()
	defer t.mu.Unlock()
	h := t.byName[name]
	if h == nil {
		h = t.add(strings.Clone(name)) // name may be a part of a long URL
	} else {
		t.byUse.Remove(&h.node)
	}
	t.forgetIdle(now)
	h.used = now
	t.byUse.PushBack(&h.node)
	return h
}

func (t *hosts) add(name string) *host {
	cfg := t.pattern
	cfg.Name = strings.TrimPrefix(cfg.Name+"/"+name, "/")
	h := &host{name: name}
	h.quota, _ = supervisor.NewQuota(cfg) // New has checked the pattern
	h.node.Value = h
	if t.byName == nil {
		t.byName = map[string]*host{}
	}
	t.byName[name] = h
	return h
}

// forgetIdle drops the oldest hosts, while they are too old or too many. One that
// is needed goes to the back, and a few of those end the search, so that the cost
// stays constant however many are.
func (t *hosts) forgetIdle(now time.Time) {
	const maxSpared = 4
	for spared := 0; spared < maxSpared; {
		h := t.byUse.Front()
		if h == nil || len(t.byName) <= maxHosts && now.Sub(h.used) < hostLife {
			return
		}
		t.byUse.Remove(&h.node)
		state := h.quota.Snapshot()
		if h.callers.Load() > 0 || state.Queued+state.InFlight > 0 || !state.PausedUntil.IsZero() && len(t.byName) <= maxPausedHosts {
			h.used = now
			t.byUse.PushBack(&h.node)
			spared++
		} else {
			delete(t.byName, h.name)
		}
	}
}

// Quota returns the quota of that name, which it makes on first use.
func (c *Client) Quota(name string) *supervisor.Quota { return c.hosts.get(name).quota }

// Quotas returns the state of each quota that is kept, by name.
func (c *Client) Quotas() []supervisor.Snapshot {
	c.hosts.mu.Lock()
	defer c.hosts.mu.Unlock()
	all := make([]supervisor.Snapshot, 0, len(c.hosts.byName))
	for _, h := range c.hosts.byName {
		all = append(all, h.quota.Snapshot())
	}
	slices.SortFunc(all, func(a, b supervisor.Snapshot) int { return strings.Compare(a.Name, b.Name) })
	return all
}

// route returns the route that a request names, or else that of its path.
func (h *host) route(named, method, escapedPath string) string {
	h.mu.Lock()
	defer h.mu.Unlock()
	if named = h.namedRoutes.admit(named); named != "" {
		return named
	}
	return h.routes.Name(method, escapedPath)
}

// scope returns the name that a server gave to a limit, or "" if it gave too many.
func (h *host) scope(named string) string {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.scopes.admit(named)
}

// names is a set that stops growing at maxNames.
type names map[string]string

// admit returns name if it is in the set or finds room there, and otherwise "".
func (n *names) admit(name string) string {
	if known, ok := (*n)[name]; ok || name == "" || len(name) > maxNameLength || len(*n) >= maxNames {
		return known
	}
	if *n == nil {
		*n = names{}
	}
	name = strings.Clone(name)
	(*n)[name] = name
	return name
}

// HostOf returns the host of u in one spelling.
func HostOf(u *url.URL) string {
	host := strings.ToLower(u.Host)
	if u.Scheme == "https" {
		return strings.TrimSuffix(host, ":443")
	}
	return strings.TrimSuffix(host, ":80")
}
