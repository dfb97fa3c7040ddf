package ibmexec

import (
	"context"
	"encoding/json"
	"errors"
	"strings"
	"time"

	"github.com/sluice-actors/sluice/actors/flow"
	"github.com/sluice-actors/sluice/messages"
)

// appearWithin is how long a new instance may answer 404.
const appearWithin = 15 * time.Second

// NotRunningError reports an instance that has failed, stopped, been suspended or
// is being deleted, where it was expected to start.
type NotRunningError struct {
	// Instance has the Status and the StatusReasons.
	Instance *Instance
}

// Error gives the status and the reasons.
func (e *NotRunningError) Error() string {
	parts := []string{"ibmexec: the instance will not run, its status is " + e.Instance.Status}
	if state := deadEnd(e.Instance); state != "" && state != e.Instance.Status {
		parts = append(parts, "its lifecycle state is "+state)
	}
	for _, reason := range e.Instance.StatusReasons {
		parts = append(parts, reason.Code+": "+reason.Message)
	}
	return strings.Join(parts, "; ")
}

// deadEnd returns the lifecycle_state of instance if it will not run from there,
// whatever its status says, and otherwise "".
func deadEnd(instance *Instance) string {
	var fields struct {
		State string `json:"lifecycle_state"`
	}
	_ = json.Unmarshal(instance.Raw, &fields) // an error leaves the state empty
	if fields.State == "failed" || fields.State == "deleting" || fields.State == "suspended" {
		return fields.State
	}
	return ""
}

// WaitForInstance returns the instance once it is running, or a
// [*NotRunningError]. It goes on through outages until ctx ends.
//
// All waits look at the same instants, every Config.PollInterval, so that they
// share list calls. They hold no goroutine in between.
func (c *Client) WaitForInstance(ctx context.Context, id string) *messages.Future[*Instance] {
	if err := checkID("instance", id); err != nil {
		return failed[*Instance](err)
	}
	interval, started := c.cfg.PollInterval, time.Now()
	look := func(ctx context.Context) *messages.Future[*Instance] {
		return flow.Recover(ctx, c.getInstance(ctx, id, nil), func(_ context.Context, err error) *messages.Future[*Instance] {
			if passing(err) || IsNotFound(err) && time.Since(started) < appearWithin {
				return messages.Resolved(&Instance{}, nil)
			}
			return failed[*Instance](err)
		})
	}
	settled := func(instance *Instance) bool {
		return instance.Status == "running" || instance.Status == "failed" || instance.Status == "deleting" || deadEnd(instance) != "" ||
			instance.Status == "stopped" && (len(instance.StatusReasons) > 0 || time.Since(started) >= appearWithin)
	}

	firstLook := flow.Delay(ctx, started.Truncate(interval).Add(interval).Sub(started))
	last := flow.Then(ctx, firstLook, func(ctx context.Context, _ struct{}) *messages.Future[*Instance] {
		return flow.Poll(ctx, interval, look, settled)
	})
	return flow.Then(ctx, last, func(_ context.Context, instance *Instance) *messages.Future[*Instance] {
		if instance.Status != "running" || deadEnd(instance) != "" {
			return failed[*Instance](&NotRunningError{instance})
		}
		return messages.Resolved(instance, nil)
	})
}

// passing reports whether err says nothing of the instance, and may not recur.
func passing(err error) bool {
	if e, ok := errors.AsType[*Error](err); ok && e.IAM {
		return !e.credentialsRefused()
	}
	_, gaveUp := errors.AsType[*messages.RetryError](err)
	return gaveUp || errors.Is(err, messages.ErrCircuitOpen) || errors.Is(err, messages.ErrOverloaded)
}
