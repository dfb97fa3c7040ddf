package supervisor

import (
	"testing"
	"time"

	"github.com/sluice-actors/sluice/internal/limit"
	"github.com/sluice-actors/sluice/internal/permit"
)

// limitOf returns the name of a route's own limit, or "".
func (r *rig) limitOf(route string) string { return r.limiterOf(r.routes[routeKey{route, true}]).name }

func named(scope string, outcome permit.Outcome) permit.Outcome {
	outcome.Signals.Scope = scope
	return outcome
}

func TestARouteThatIsAlwaysRefusedGetsALimitOfItsOwn(t *testing.T) {
	withGate(t, QuotaConfig{}, func(r *rig) {
		for _, wait := range []time.Duration{0, time.Second, time.Second} {
			r.of("refused").ask().wantWait(wait).end(throttled(time.Second))
			r.of("healthy").call(succeeded)
		}
		want(r, "its limit", r.limitOf("refused"), "route:refused")
		want(r, "refusals that the host heard", r.pacer.refusals(), 2)
		want(r, "times that it forgot", r.pacer.forgot, 1)
		want(r, "granted on the other", granted(many(10, func() *request { return r.of("healthy") })), 10)
		want(r, "the refused route waits", r.of("refused").ask().waits(), true)
	})
}

func TestTrialsThatGetThroughFreeTheOtherRoutesButNotTheRefusedOne(t *testing.T) {
	for wait, trials := range map[time.Duration]int{5 * time.Second: 20, time.Minute: enoughPasses} {
		withGate(t, QuotaConfig{}, func(r *rig) {
			r.of("refused").call(throttled(wait))
			want(r, "another route's deadline is reachable", r.Reachable(r.of("other").Target, time.Now().Add(time.Second)), nil)
			for range trials {
				want(r, "its limit", r.limitOf("refused"), "")
				trial, second := r.of("other").ask(), r.of("other").ask()
				want(r, "a second call waits", second.waits(), true)
				r.Cancel(&second.Ticket)
				trial.end(succeeded)
			}
			want(r, "its limit", r.limitOf("refused"), "route:refused")
			want(r, "granted on the other", granted(many(10, func() *request { return r.of("other") })), 10)
			want(r, "the host's time paused", r.host.timePaused, 0)
			r.of("refused").ask().wantWait(wait)
		})
	}
}

func TestALimitThatTheServerCallsGlobalHoldsEveryRoute(t *testing.T) {
	withGate(t, QuotaConfig{}, func(r *rig) {
		r.adopt(time.Now(), "a", "scope:x")
		global := throttled(time.Second)
		global.Signals.Global = true
		r.of("a").call(global)
		want(r, "refusals that the host heard", r.pacer.refusals(), 1)
		r.of("b").ask().wantWait(time.Second)
	})
}

func TestNamesPartRoutesOnlyOnceTheyDiffer(t *testing.T) {
	for _, third := range []string{"search", ""} {
		withGate(t, QuotaConfig{}, func(r *rig) {
			r.of("a").call(named("core", succeeded))
			r.of("b").call(named("core", succeeded))
			r.of("gateway").call(faulted)
			want(r, "limits", len(r.limiters), 0)
			r.of("c").call(named(third, succeeded))
			want(r, "the first two", r.limitOf("a")+" "+r.limitOf("b"), "scope:core scope:core")
			want(r, "times that the host forgot", r.pacer.forgot, 1)

			r.of("a").call(named("core", throttled(time.Second)))
			r.of("c").call(named(third, succeeded))
			want(r, "refusals that the host heard", r.pacer.refusals(), 1) // the gateway's fault
			want(r, "a route of the same name waits", r.of("b").ask().waits(), true)
		})
	}
}

func TestARouteThatAGroupsRefusalsSpareLeavesIt(t *testing.T) {
	withGate(t, QuotaConfig{}, func(r *rig) {
		r.ownLimit("route:a", "a", "b")
		for range 4 {
			want(r, "the other's limit", r.limitOf("b"), "route:a")
			for _, route := range []string{"a", "b", "b", "b", "b", "b", "b", "b"} {
				r.of(route).call(succeeded)
			}
			r.pass(time.Second)
			r.of("a").call(throttled(0))
		}
		want(r, "the limits", r.limitOf("a")+","+r.limitOf("b"), "route:a,")
	})
}

func TestACallPassesBothLimitsAndOnlyItsRoutesHearsWhatItSays(t *testing.T) {
	withGate(t, QuotaConfig{}, func(r *rig) {
		own, announced := r.ownLimit("route:a", "a"), succeeded
		announced.Signals.Announced = true
		own.due = time.Now().Add(time.Second)
		r.of("a").ask().wantWait(time.Second).end(announced)
		r.pacer.due = time.Now().Add(time.Second)
		r.of("a").ask().wantWait(time.Second).end(throttled(0))
		want(r, "the route's heard", [2]permit.Outcome(own.heard), [2]permit.Outcome{announced, throttled(0)})
		want(r, "the host's heard", [2]permit.Outcome(r.pacer.heard), [2]permit.Outcome{succeeded, unused})
	})
}

func TestAnyAcceptedCallEndsTheHostsStall(t *testing.T) {
	withGate(t, QuotaConfig{}, func(r *rig) {
		r.ownLimit("route:a", "a")
		r.of("b").call(throttled(0))
		r.of("a").call(succeeded)
		want(r, "stalled since", r.host.stalled(time.Now()), time.Time{})
	})
}

func TestAWaitFollowsItsRouteToALimitThatOthersShare(t *testing.T) {
	withGate(t, QuotaConfig{}, func(r *rig) {
		r.of("a").call(throttled(time.Second))
		r.ownLimit("scope:x", "a", "b")
		r.of("b").ask().wantWait(time.Second)
	})
}

func TestRefusalsThatTaughtNothingAreNoEvidenceForLong(t *testing.T) {
	withGate(t, QuotaConfig{}, func(r *rig) {
		r.pacer.belief.Kind = limit.None
		r.of("a").call(throttled(0))
		r.pacer.due = time.Now().Add(time.Minute)
		r.of("b").ask().wantWait(time.Minute).end(succeeded) // and no trial outruns a search
		r.of("c").call(throttled(time.Second))
		r.of("a").call(succeeded)
	})
}
