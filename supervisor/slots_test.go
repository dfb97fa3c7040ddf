package supervisor

import (
	"testing"
	"time"
)

func TestAHardCapKeepsSlotsForOtherRoutesThatAreInUse(t *testing.T) {
	withGate(t, QuotaConfig{MaxInFlight: 20}, func(r *rig) {
		r.batch("quiet").call(succeeded)
		flood := many(30, func() *request { return r.batch("busy") })
		want(r, "granted", granted(flood), 18)
		r.batch("quiet").call(succeeded)
		r.pass(activeFor)
		want(r, "granted once the other is idle", granted(flood), 20)
		want(r, "granted above the cap", r.batch("quiet").ask().granted, false)
	})
}

func TestASoftCapGivesWayOnlyToRoutesThatWork(t *testing.T) {
	withGate(t, QuotaConfig{}, func(r *rig) {
		hung := many(150, func() *request { return r.of("hung") })
		r.of("healthy").ask().wantWait(leastHang).end(succeeded)
		r.pass(time.Minute)
		want(r, "granted on the route that hangs", granted(hung), 100)
		want(r, "granted on the other", granted(many(150, func() *request { return r.of("healthy") })), 100)
	})
}

func TestCallsThatHangAreReplacedUpToTwiceTheCapAndThenOnlyByOverdueOnes(t *testing.T) {
	withGate(t, QuotaConfig{}, func(r *rig) {
		many(100, func() *request { return r.of("a") })
		r.pass(leastHang)
		many(100, func() *request { return r.of("b") })
		r.pass(leastHang)
		r.of("c").within(time.Minute).ask().wantWait(time.Minute - leastLead)
	})
}

func TestACapThatTheUserSetNeverGivesWay(t *testing.T) {
	withGate(t, QuotaConfig{MaxInFlight: 10}, func(r *rig) {
		many(9, func() *request { return r.of("a") })
		r.of("c").ask()
		q := r.of("b").within(time.Minute).ask()
		r.pass(time.Minute)
		want(r, "it waits", q.waits(), true)
	})
}

func TestWhatAPacerIsToldIsInFlight(t *testing.T) {
	withGate(t, QuotaConfig{}, func(r *rig) {
		slow := r.of("healthy").ask()
		r.pass(100 * ms)
		slow.end(succeeded)
		many(10, func() *request { return r.of("hung") })
		r.of("healthy").nested().call(succeeded)
		want(r, "for a nested call", r.pacer.load.InFlight, 0)
		r.of("healthy").call(succeeded)
		want(r, "at first", r.pacer.load.InFlight, 10)
		r.pass(leastHang)
		r.of("hung").ask()
		r.of("healthy").call(succeeded)
		want(r, "once the others hang", r.pacer.load.InFlight, 0)
		r.pacer.belief.Concurrency = 20
		r.of("healthy").call(succeeded)
		want(r, "under a cap on concurrent calls", r.pacer.load.InFlight, 11)
	})
}
