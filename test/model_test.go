package test

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"pgregory.net/rapid"

	"github.com/sluice-actors/sluice/actors"
	"github.com/sluice-actors/sluice/messages"
	"github.com/sluice-actors/sluice/supervisor"
)

// schedule is one random run: a batcher, what its callers do, and what its
// handler and its actors do to them.
type schedule struct {
	Handler              string
	MaxItems, MaxPending int
	MaxRestarts          int
	Eager, Serial        bool
	Rate                 float64
	Events               []event
	Behaviours           []behaviour // of the calls, in turn
	CrashEvery           int64       // actors panic on every nth message; 0 for never
	CloseAfter           time.Duration
}

type event struct {
	After    time.Duration
	Cancel   int // the index of a request to cancel, or -1 to submit
	Burst    int // how many are submitted
	Key      int
	Priority messages.Priority
	Tenant   string
	Timeout  time.Duration // 0 for none
	Blocks   bool          // its caller uses Do, and not Submit
}

type behaviour struct {
	Takes time.Duration
	Does  string
}

// Times are few and round, so that things often happen at the same instant.
// 500 ms is when an idle bucket stops.
var someTime = rapid.SampledFrom([]time.Duration{0, 0, 0, 10 * ms, 10 * ms, 100 * ms, 490 * ms, 500 * ms, 2 * time.Second})

var someSchedule = rapid.Custom(func(t *rapid.T) schedule {
	someEvent := rapid.Custom(func(t *rapid.T) event {
		return event{
			After:    someTime.Draw(t, "after"),
			Cancel:   rapid.OneOf(rapid.Just(-1), rapid.Just(-1), rapid.Just(-1), rapid.IntRange(0, 30)).Draw(t, "cancel"),
			Burst:    rapid.SampledFrom([]int{1, 1, 2, 4}).Draw(t, "burst"),
			Key:      rapid.IntRange(0, 2).Draw(t, "key"),
			Priority: messages.Priority(rapid.IntRange(-1, 1).Draw(t, "priority")),
			Tenant:   rapid.SampledFrom([]string{"", "a", "capped"}).Draw(t, "tenant"),
			Timeout:  rapid.OneOf(rapid.Just(time.Duration(0)), someTime).Draw(t, "timeout"),
			Blocks:   rapid.Bool().Draw(t, "blocks"),
		}
	})
	someBehaviour := rapid.Custom(func(t *rapid.T) behaviour {
		return behaviour{someTime.Draw(t, "takes"), rapid.SampledFrom([]string{
			"succeed", "mixed", "succeed", "mixed", "succeed", "throttle", "throttle with a hint", "transient", "busy", "bad item",
			"permanent", "panic", "Goexit", "hang", "too few", "too many",
		}).Draw(t, "does")}
	})
	return schedule{
		Handler:     rapid.SampledFrom([]string{"Batch", "Each", "Share"}).Draw(t, "handler"),
		MaxItems:    rapid.IntRange(1, 5).Draw(t, "maxItems"),
		MaxPending:  rapid.SampledFrom([]int{3, 9, 1000}).Draw(t, "maxPending"),
		MaxRestarts: rapid.SampledFrom([]int{1, 1000}).Draw(t, "maxRestarts"),
		Eager:       rapid.Bool().Draw(t, "eager"),
		Serial:      rapid.Bool().Draw(t, "serial"),
		Rate:        rapid.SampledFrom([]float64{0, 2, 1000}).Draw(t, "rate"),
		Events:      rapid.SliceOfN(someEvent, 5, 40).Draw(t, "events"),
		Behaviours:  rapid.SliceOfN(someBehaviour, 0, 30).Draw(t, "behaviours"),
		CrashEvery:  rapid.SampledFrom([]int64{0, 0, 3, 11}).Draw(t, "crashEvery"),
		CloseAfter:  rapid.SampledFrom([]time.Duration{0, 100 * ms, 3 * time.Second, 100 * time.Hour}).Draw(t, "closeAfter"),
	}
})

const (
	modelAttemptTimeout = 5 * time.Second
	modelHang           = 8 * time.Second
)

// subject is one request, and all that was seen to happen to it.
type subject struct {
	key       int
	submitted time.Time
	cancel    context.CancelFunc
	left      time.Time // when its context ended, if it did

	answers, orphans int
	answered         time.Time
	result           messages.Result[int]
	inCall           bool
	succeeded        bool // a call returned success for it
	spent            bool // a call ended so that it must not be sent again
	callEnded        time.Time
	metFailure       bool // a call that could have answered it did not succeed
}

// model plays a schedule, and notes each breach of a guarantee.
type model struct {
	schedule
	mu              sync.Mutex
	subjects        []*subject
	calls           int
	running         int
	quietUntil      time.Time    // the latest time that the API has named
	named           time.Time    // when it did
	faults, crashes int          // of the handler
	failedAt        [3]time.Time // when a call for each key was last seen to fail
	breaches        []string
}

func (m *model) check(ok bool, guarantee int, format string, args ...any) {
	if !ok {
		m.breaches = append(m.breaches, fmt.Sprintf("guarantee %d: ", guarantee)+fmt.Sprintf(format, args...))
	}
}

// TestTheGuaranteesHoldUnderChaos runs as many schedules as -rapid.checks.
func TestTheGuaranteesHoldUnderChaos(t *testing.T) {
	var crashEvery, received atomic.Int64
	host := newHost(func() bool { n := crashEvery.Load(); return n > 0 && received.Add(1)%n == 0 })
	processes := host.processes()
	rapid.Check(t, func(rt *rapid.T) {
		m := &model{schedule: someSchedule.Draw(rt, "schedule")}
		crashEvery.Store(m.CrashEvery)
		received.Store(0)
		synctest.Test(t, func(*testing.T) { m.play(host) }) // which fails if a goroutine is left
		if len(m.breaches) > 0 {
			rt.Fatalf("%q", m.breaches)
		}
	})
	if left := host.processes() - processes; left != 0 {
		t.Errorf("guarantee 7: %d processes are left", left)
	}
}

func (m *model) options() options {
	opts := options{
		Key:         func(in int) int { return in % 10 },
		IdleTimeout: 10 * ms, MaxTimeout: 100 * ms, MaxItems: m.MaxItems, MaxPending: m.MaxPending, Eager: m.Eager,
		AttemptTimeout: modelAttemptTimeout,
		Strategy:       supervisor.Strategy{MaxRestarts: m.MaxRestarts},
		Quota:          newQuota(supervisor.QuotaConfig{Rate: m.Rate, MaxInFlight: 3, TenantRates: map[string]float64{"capped": 1}}),
		OnOrphan: func(in, _ int) {
			m.mu.Lock()
			defer m.mu.Unlock()
			m.subjects[in/10].orphans++
		},
	}
	if m.Serial {
		opts.Resource = func(int) string { return "one" }
	}
	single := func(results []messages.Result[int], err error) (int, error) {
		if err != nil || len(results) == 0 {
			return 0, err
		}
		return results[0].Value, results[0].Err
	}
	switch m.Handler {
	case "Batch":
		opts.Batch = m.handle
	case "Each":
		opts.Each = func(ctx context.Context, in int) (int, error) { return single(m.handle(ctx, in%10, []int{in})) }
	default:
		opts.Share = func(ctx context.Context, key int) (int, error) {
			_, err := m.handle(ctx, key, nil)
			return key, err
		}
	}
	return opts
}

func (m *model) play(host *host) {
	sys := must(actors.NewSystem(actors.Config{ActorSystem: host.system}))
	b := must(actors.NewBatcher(sys, m.options()))
	for _, e := range m.Events {
		time.Sleep(e.After)
		if e.Cancel < 0 {
			for range e.Burst {
				m.submit(b, e)
			}
		} else if len(m.subjects) > 0 {
			m.leave(m.subjects[e.Cancel%len(m.subjects)])
		}
	}
	if m.CloseAfter > time.Hour { // first see that everything ends, and stops, by itself
		pass(m.CloseAfter)
		m.checkAllAnswered("without Close")
		m.check(host.alive() == 0, 6, "%d idle actors are alive", host.alive())
		m.checkServesAgain(b)
	}

	ctx, cancel := context.WithTimeout(context.Background(), m.CloseAfter)
	defer cancel()
	started := time.Now()
	_ = sys.Close(ctx) // either result can be right
	synctest.Wait()
	m.checkAllAnswered("after Close")
	m.mu.Lock()
	calls := m.calls
	m.check(time.Since(started) <= min(m.CloseAfter, time.Hour)+time.Second, 7, "Close took %v", time.Since(started))
	m.check(host.alive() == 0, 7, "%d actors outlive Close", host.alive())
	m.mu.Unlock()

	pass(time.Hour)
	m.check(m.calls == calls, 7, "a call was made after Close")
	for i, s := range m.subjects {
		m.checkEnd(i, s)
		m.check(s.result.Err == nil || m.explains(s), 8, "request %d failed without a reason: %v", i, s.result.Err)
		s.cancel()
	}
}

func (m *model) submit(b *actors.Batcher[int, int], e event) {
	ctx, cancel := context.WithCancel(messages.WithTenant(messages.WithPriority(context.Background(), e.Priority), e.Tenant))
	s := &subject{key: e.Key, submitted: time.Now(), cancel: cancel}
	if e.Timeout > 0 {
		var stop context.CancelFunc
		ctx, stop = context.WithTimeout(ctx, e.Timeout)
		s.left, s.cancel = time.Now().Add(e.Timeout), func() { stop(); cancel() }
	}
	m.mu.Lock()
	in := 10*len(m.subjects) + e.Key
	s.metFailure = m.Handler == "Share" && m.failedAt[e.Key].Equal(s.submitted) // it may yet join that call
	m.subjects = append(m.subjects, s)
	m.mu.Unlock()

	answered := func(value int, err error) {
		m.mu.Lock()
		defer m.mu.Unlock()
		s.answers++
		s.answered, s.result = time.Now(), messages.Result[int]{Value: value, Err: err}
	}
	if e.Blocks {
		go func() { answered(b.Do(ctx, in)) }()
	} else {
		b.Submit(ctx, in).Notify(answered)
	}

	m.mu.Lock()
	defer m.mu.Unlock()
	pending := 0
	for _, other := range m.subjects {
		if other.answers == 0 {
			pending++
		}
	}
	if pending > m.MaxPending { // unless answers are on their way
		m.mu.Unlock()
		synctest.Wait()
		m.mu.Lock()
		for _, other := range m.subjects {
			if other.answered.Equal(s.submitted) {
				pending--
			}
		}
		m.check(pending <= m.MaxPending, 6, "%d requests are pending", pending)
	}
}

func (m *model) leave(s *subject) {
	m.mu.Lock()
	if s.left.IsZero() || time.Now().Before(s.left) {
		s.left = time.Now()
	}
	m.mu.Unlock()
	s.cancel()
}

// begin checks a call as it starts, and returns what it is to do. Within one
// instant there is no order, so only what is strictly late is a breach.
func (m *model) begin(key int, in []int) behaviour {
	m.mu.Lock()
	defer m.mu.Unlock()
	now := time.Now()
	m.check(len(in) <= m.MaxItems, 3, "a batch of %d", len(in))
	m.check(!now.Before(m.quietUntil) || now.Equal(m.named), 5, "a call %v early", m.quietUntil.Sub(now))
	for _, item := range in {
		s := m.subjects[item/10]
		m.check(s.key == key, 3, "request %d is in the batch of key %d", item/10, key)
		m.check(s.left.IsZero() || !now.After(s.left), 2, "request %d was sent after its caller left", item/10)
		m.check(!s.succeeded && !s.spent && !s.inCall, 4, "request %d was sent again", item/10)
		s.inCall = true
	}
	do := behaviour{Does: "succeed"}
	if m.calls < len(m.Behaviours) {
		do = m.Behaviours[m.calls]
	}
	m.calls++
	m.noteTrouble(do.Does, key, in)
	if do.Does != "hang" && do.Takes > 0 && m.Handler != "Share" { // others may be given up on
		m.running++
		m.check(m.running <= 3 && (!m.Serial || m.running == 1), 3, "%d calls at once", m.running)
	}
	return do
}

func (m *model) handle(ctx context.Context, key int, in []int) ([]messages.Result[int], error) {
	do, started := m.begin(key, in), time.Now()
	if do.Does == "hang" {
		time.Sleep(modelHang)
	} else {
		select {
		case <-time.After(do.Takes):
		case <-ctx.Done():
		}
	}

	m.mu.Lock()
	defer m.mu.Unlock()
	if do.Does != "hang" && do.Takes > 0 && m.Handler != "Share" {
		m.running--
	}
	if ctx.Err() != nil && time.Since(started) < modelAttemptTimeout && m.Handler != "Share" {
		m.check(m.CloseAfter < time.Hour, 2, "a call was cancelled by one of its callers")
	}
	if m.Handler == "Share" { // more requests may have joined
		m.noteFailure(do.Does, key, in)
	}
	results, err := m.outcome(do.Does, in)
	for i, item := range in {
		s := m.subjects[item/10]
		s.inCall, s.callEnded = false, time.Now()
		switch {
		case err == nil && len(results) == len(in) && do.Does != "panic" && do.Does != "Goexit":
			s.succeeded = results[i].Err == nil
		case err == nil || messages.Classify(err).Kind == messages.KindPermanent:
			s.spent = true
		}
	}
	switch do.Does {
	case "panic":
		panic("boom")
	case "Goexit":
		runtime.Goexit()
	}
	return results, err
}

// outcome needs m.mu.
func (m *model) outcome(does string, in []int) ([]messages.Result[int], error) {
	results := doubled(in)
	switch {
	case does == "mixed":
		for i := range results {
			results[i].Err = []error{messages.Transient(errAPI), nil, messages.Busy(errAPI), messages.BadItem(errAPI), errAPI}[(m.calls+i)%5]
		}
	case does == "throttle with a hint":
		m.named, m.quietUntil = time.Now(), time.Now().Add(time.Second)
		return nil, messages.Throttled(errAPI, time.Second)
	case does == "too few" && m.Handler == "Batch":
		results = results[1:]
	case does == "too many" && m.Handler == "Batch":
		results = append(results, results[0])
	}
	return results, map[string]error{
		"throttle": messages.Throttled(errAPI, 0), "transient": messages.Transient(errAPI), "busy": messages.Busy(errAPI),
		"bad item": messages.BadItem(errAPI), "permanent": errAPI,
	}[does]
}

func (m *model) checkAllAnswered(when string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for i, s := range m.subjects {
		m.check(s.answers == 1, 1, "request %d has %d answers %s", i, s.answers, when)
	}
}

func (m *model) checkEnd(i int, s *subject) {
	m.check(s.left.IsZero() || !s.answered.After(s.left), 2, "request %d was answered %v after its caller left", i, s.answered.Sub(s.left))
	err, won := s.result.Err, 0
	if errors.Is(err, context.Canceled) {
		m.check(!s.left.IsZero(), 2, "request %d was cancelled by somebody else", i)
	}
	if m.Handler == "Share" {
		m.check(err != nil || s.result.Value == s.key, 3, "request %d got the answer for key %d", i, s.result.Value)
		return
	}
	if err == nil {
		won++
		m.check(s.result.Value == 2*(10*i+s.key), 1, "request %d got the answer %d", i, s.result.Value)
	}
	if s.succeeded {
		m.check(won+s.orphans == 1, 2, "the success of request %d was claimed %d times", i, won+s.orphans)
		m.check(err == nil || errors.Is(err, messages.ErrOutcomeUnknown), 4, "request %d took effect, but was told %v", i, err)
	} else {
		m.check(won+s.orphans == 0, 1, "request %d has a success that no call gave it", i)
	}
}
