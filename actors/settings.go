package actors

import (
	"cmp"
	"errors"
	"fmt"
	"time"
	"unicode/utf8"

	"github.com/sluice-actors/sluice/internal/ledger"
	"github.com/sluice-actors/sluice/supervisor"
)

// A bucket stops after lingerWindows times MaxTimeout of quiet, and mostLinger at
// the latest.
const (
	lingerWindows = 5
	mostLinger    = 30 * time.Second
)

// settings are the Options that do not depend on their types.
type settings struct {
	name           string
	rules          ledger.Config
	attemptTimeout time.Duration
	strategy       supervisor.Strategy
}

// settings fills in the defaults and rejects nonsense.
func (o *Options[K, In, Out]) settings() (settings, error) {
	window := ledger.Window{
		MaxTimeout: cmp.Or(o.MaxTimeout, max(time.Second, o.IdleTimeout)), MaxItems: cmp.Or(o.MaxItems, 500), Eager: o.Eager,
	}
	window.IdleTimeout = cmp.Or(o.IdleTimeout, min(35*time.Millisecond, window.MaxTimeout))
	s := settings{
		name: cmp.Or(o.Name, "default"),
		rules: ledger.Config{
			Window: window, Linger: lingerWindows * min(window.MaxTimeout, mostLinger/lingerWindows),
			MaxPending: cmp.Or(o.MaxPending, 100_000), TargetLatency: o.TargetLatency,
		},
		attemptTimeout: cmp.Or(o.AttemptTimeout, 30*time.Second),
		strategy:       o.Strategy,
	}

	handlers := 0
	for handler, set := range map[ledger.Handler]bool{ledger.Batch: o.Batch != nil, ledger.Each: o.Each != nil, ledger.Share: o.Share != nil} {
		if set {
			s.rules.Handler = handler
			handlers++
		}
	}
	err := cmp.Or(
		notNegative("IdleTimeout", o.IdleTimeout), notNegative("MaxTimeout", o.MaxTimeout),
		notNegative("MaxItems", o.MaxItems), notNegative("MaxPending", o.MaxPending),
		notNegative("MaxInFlight", o.MaxInFlight), notNegative("AttemptTimeout", o.AttemptTimeout),
		notNegative("TargetLatency", o.TargetLatency), o.Strategy.Validate(),
	)
	switch {
	case err != nil:
	case handlers != 1:
		err = fmt.Errorf("exactly one of Batch, Each and Share must be set, not %d", handlers)
	case !utf8.ValidString(s.name):
		err = errors.New("the Name is not valid UTF-8")
	case window.IdleTimeout > window.MaxTimeout:
		err = fmt.Errorf("IdleTimeout (%v) is above MaxTimeout (%v)", window.IdleTimeout, window.MaxTimeout)
	case o.TargetLatency > 0 && o.Batch == nil:
		err = errors.New("TargetLatency needs a Batch handler")
	case o.Quota != nil && o.QuotaOf != nil:
		err = errors.New("only one of Quota and QuotaOf may be set")
	case o.MaxInFlight > 0 && (o.Quota != nil || o.QuotaOf != nil):
		err = errors.New("MaxInFlight is for a batcher without a Quota: set it in the QuotaConfig")
	}
	return s, err
}

func notNegative[N int | time.Duration](field string, n N) error {
	if n < 0 {
		return fmt.Errorf("%s is negative (%v)", field, n)
	}
	return nil
}
