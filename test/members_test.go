package test

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/sluice-actors/sluice/ibmexec"
	"github.com/sluice-actors/sluice/ibmexec/ibmsim"
	"github.com/sluice-actors/sluice/internal/long"
	"github.com/sluice-actors/sluice/messages"
)

func TestMergedMemberChangesEndAsIfMadeInOrder(t *testing.T) {
	for seed := range uint64(long.Pick(6, 40)) {
		inWorld(t, func(w *world) {
			random, wanted := rand.New(rand.NewPCG(seed, 0)), map[string]bool{}
			c := withBalancers(w, ibmsim.Config{ReplaceRenumbers: seed%2 == 0}, true)
			var results []func() error
			for range 10 {
				if target := fmt.Sprint(random.IntN(4)); random.IntN(2) == 0 {
					added := c.client.AddPoolMember(w.Context(), "lb1", "b", member(target))
					results, wanted[target] = append(results, func() error { return errorOf(added) }), true
				} else {
					removed := c.client.RemovePoolMember(w.Context(), "lb1", "b", member(target))
					results = append(results, func() error { return errorOf(removed) })
					delete(wanted, target)
				}
			}
			for _, result := range results {
				want(w, "error", result(), nil)
			}
			wantSlice(w, fmt.Sprint("members with seed ", seed), slices.Sorted(slices.Values(c.targets("lb1", "b"))), slices.Sorted(maps.Keys(wanted))...)
		})
	}
}

func TestMembersAreReadAgainIfAPauseCameBeforeThePut(t *testing.T) {
	inWorld(t, func(w *world) {
		var (
			c       *cloud
			refused atomic.Int64
		)
		c = w.cloud(ibmsim.Config{NoAuth: true, Latency: 100 * ms}, ibmexec.Config{MergeMembers: true, Base: server(func(r *http.Request) (*http.Response, error) {
			if !strings.Contains(r.URL.Path, "/load_balancers") && refused.Add(1) <= 2 {
				return respond(http.StatusTooManyRequests, "{}", "Retry-After", "120")
			}
			return c.sim.Transport().RoundTrip(r)
		})})
		c.sim.AddLoadBalancer("lb1", "a")
		x, y := c.client.AddPoolMember(w.Context(), "lb1", "a", member("x")), c.client.AddPoolMember(w.Context(), "lb1", "a", member("y"))
		pass(150 * ms) // the read is under way
		// Refusals on two routes show that the pause is the host's.
		others := []*messages.Future[response]{c.get(vpcURL + "/instances" + vpcQuery), c.get(vpcURL + "/vpcs" + vpcQuery)}
		pass(time.Minute)
		want(w, "a foreign addition", c.direct(http.MethodPost, membersPath, `{"port":9,"target":{"id":"foreign"}}`).status, http.StatusCreated)
		wantSuccess(w, x, y)
		wantSuccess(w, others...)
		wantSlice(w, "members", c.targets("lb1", "a"), "foreign", "x", "y")
	})
}

func TestMergedWritesThatRunOutOfRetriesGetTheRealResponse(t *testing.T) {
	inWorld(t, func(w *world) {
		c := withBalancers(w, ibmsim.Config{Fault: onFirst(100, http.MethodPut, ibmsim.Fault{Status: 500})}, true)
		x := async(func() response { return c.call(http.MethodPost, membersPath, `{"port":80,"target":{"id":"x"}}`) })
		y := async(func() response { return c.call(http.MethodPost, membersPath, `{"port":80,"target":{"id":"y"}}`) })
		for _, r := range wantSuccess(w, x, y) {
			want(w, "status", r.status, 500)
		}
	})
}
