package ibmexec_test

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/http"
	"path"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/IBM/go-sdk-core/v5/core"

	"github.com/sluice-actors/sluice/ibmexec"
	"github.com/sluice-actors/sluice/ibmexec/ibmsim"
	"github.com/sluice-actors/sluice/internal/long"
)

const objects, perPage = 12, 5

// versioned is an API of instances and subnets whose names count their writes, and
// say who read them. A call takes effect at some point while it is under way.
type versioned struct {
	mu       sync.Mutex
	random   *rand.Rand
	replaced map[string][]time.Time // by path: when each version gave way to the next
	written  map[string]int         // by path: the latest version that a writer has been told of
}

func (v *versioned) pause() {
	v.mu.Lock()
	d := time.Duration(v.random.IntN(4)) * 70 * ms // coarse, so that many events coincide
	v.mu.Unlock()
	time.Sleep(d)
}

func (v *versioned) serve(r *http.Request) *http.Response {
	v.pause()
	defer v.pause()
	v.mu.Lock()
	defer v.mu.Unlock()
	at, luck := strings.TrimPrefix(r.URL.Path, "/v1"), v.random.IntN(40)
	view := func(at string) string {
		return fmt.Sprintf(`{"id":%q,"name":"%d %s"}`, path.Base(at), len(v.replaced[at]), r.Header.Get("Authorization")+r.URL.Query().Get("version"))
	}
	if r.Method != http.MethodGet && luck != 0 {
		v.replaced[at] = append(v.replaced[at], time.Now())
	}
	switch {
	case luck < 2:
		return respond(http.StatusBadGateway, "")
	case at != "/instances":
		return respond(http.StatusOK, view(at))
	}
	start, _ := strconv.Atoi(r.URL.Query().Get("start"))
	var page []string
	for i := start; i < min(start+perPage, objects); i++ {
		page = append(page, view(fmt.Sprint("/instances/", i)))
	}
	next := ""
	if start+perPage < objects {
		next = fmt.Sprintf(`,"next":{"href":"/?start=%d"}`, start+perPage)
	}
	return respond(http.StatusOK, fmt.Sprintf(`{"instances":[%s],"total_count":%d%s}`, strings.Join(page, ","), objects, next))
}

// reader returns the check of a read that begins now.
func (v *versioned) reader(terms string, life time.Duration) func(at, name string) error {
	v.mu.Lock()
	defer v.mu.Unlock()
	began, written := time.Now(), maps.Clone(v.written)
	return func(at, name string) error {
		v.mu.Lock()
		defer v.mu.Unlock()
		count, seenBy, _ := strings.Cut(name, " ")
		switch version := must(strconv.Atoi(count)); {
		case seenBy != terms:
			return fmt.Errorf("%s: %q got the answer to %q", at, terms, seenBy)
		case version < written[at]:
			return fmt.Errorf("%s: got version %d after the write of version %d", at, version, written[at])
		case version < len(v.replaced[at]) && began.Sub(v.replaced[at][version]) > life:
			return fmt.Errorf("%s: got a version that was replaced %v before", at, began.Sub(v.replaced[at][version]))
		}
		return nil
	}
}

func (v *versioned) write(s service, at string) {
	got := s.do(http.MethodPatch, at, "{}")
	count, _, _ := strings.Cut(got.Name, " ")
	v.mu.Lock()
	defer v.mu.Unlock()
	if got.err == nil {
		v.written[at] = max(v.written[at], must(strconv.Atoi(count)))
	}
}

// changeAll writes to everything behind the Client's back.
func (v *versioned) changeAll() {
	v.mu.Lock()
	defer v.mu.Unlock()
	for i := range objects {
		for _, at := range []string{fmt.Sprint("/instances/", i), fmt.Sprint("/subnets/", i)} {
			v.replaced[at] = append(v.replaced[at], time.Now())
		}
	}
}

func TestNoReadIsOlderThanItsSettingOrMissesAWriteOfTheClient(t *testing.T) {
	var hits, reads float64
	for seed := range uint64(long.Pick(3, 60)) {
		random := rand.New(rand.NewPCG(seed, 0))
		cfg := ibmexec.Config{FreshFor: time.Duration(1+random.IntN(5)) * time.Second, InstancesFreshFor: time.Duration(1+random.IntN(5)) * time.Second}
		inCloud(t, ibmsim.Config{}, cfg, func(c *cloud) {
			api := &versioned{random: random, replaced: map[string][]time.Time{}, written: map[string]int{}}
			c.intercept = api.serve
			together(5, func(caller int) {
				random := rand.New(rand.NewPCG(seed, uint64(1+caller)))
				for range 20 {
					time.Sleep(time.Duration(random.IntN(8)) * 70 * ms)
					// Only without writes of the Client do many answers live to their full age.
					if err := c.act(api, cfg, random, seed%3 != 0); err != nil {
						t.Errorf("seed %d: %v", seed, err)
					}
				}
			})
			hits, reads = hits+c.metric("http_fresh_reads_total", "hit"), reads+c.metric("http_fresh_reads_total")
		})
	}
	if t.Logf("%.0f of %.0f reads came from memory", hits, reads); hits < reads/4 {
		t.Error("too few reads came from memory to tell")
	}
}

// act makes one write, or some reads, which it checks.
func (c *cloud) act(api *versioned, cfg ibmexec.Config, random *rand.Rand, writes bool) error {
	rarely := func(usual, rare string) string { return map[bool]string{false: usual, true: rare}[random.IntN(8) == 0] }
	token, version := rarely("a", "b"), rarely("2026-08-18", "2026-05-01")
	s := c.attach(rarely(vpcURL, privateURL), &core.BearerTokenAuthenticator{BearerToken: token})
	terms, query := "Bearer "+token+version, "?generation=2&version="+version
	instance, subnet := fmt.Sprint("/instances/", random.IntN(objects)), fmt.Sprint("/subnets/", random.IntN(2))

	var errs []error
	get := func(at string, life time.Duration, headers ...string) {
		check := api.reader(terms, life)
		if got := s.get(at+query, headers...); got.err == nil {
			errs = append(errs, check(at, got.Name))
		}
	}
	switch action := random.IntN(10); {
	case action < 3 && writes:
		at := rarely(instance, subnet)
		api.write(s, at)
		get(at, max(cfg.FreshFor, cfg.InstancesFreshFor))
	case action <= 3:
		api.changeAll()
	case action == 4:
		get(subnet, cfg.FreshFor)
	case action == 5:
		get(rarely(instance, subnet), 0, "Cache-Control", "no-cache")
	case action == 6:
		check := api.reader(terms, cfg.InstancesFreshFor)
		for _, listed := range s.get("/instances" + query).Instances {
			errs = append(errs, check("/instances/"+listed.ID, listed.Name))
		}
	default:
		for _, i := range random.Perm(objects) {
			get(fmt.Sprint("/instances/", i), cfg.InstancesFreshFor)
		}
	}
	return errors.Join(errs...)
}
