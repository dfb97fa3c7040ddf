package clients

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"testing"

	"github.com/stripe/stripe-go/v85"
)

func createCustomer(url string, client *http.Client) operation {
	customers := stripe.NewClient("dummy", stripe.WithBackends(stripe.NewBackendsWithConfig(&stripe.BackendConfig{
		HTTPClient: client, MaxNetworkRetries: new(int64(0)), URL: &url,
		EnableTelemetry: new(false), LeveledLogger: &stripe.LeveledLogger{Level: stripe.LevelNull},
	}))).V1Customers
	return func(ctx context.Context, id string) (string, error) {
		customer, err := customers.Create(ctx, &stripe.CustomerCreateParams{Name: &id})
		if err != nil {
			return "", err
		}
		return customer.Name, nil
	}
}

// stripeLimit has a rate. Besides, the first call of one request in a hundred
// meets a lock, and that of another is carried out but its answer is lost. Only
// its Idempotency-Key keeps that one from being done twice.
func stripeLimit(l *ledger) http.HandlerFunc {
	const locked, unanswered = "13", "57" // the endings of those requests' ids
	bucket := newBucket()
	var tried, keys sync.Map
	return func(w http.ResponseWriter, r *http.Request) {
		id := r.PostFormValue("name")
		if !bucket.Allow() {
			w.Header().Set("Stripe-Rate-Limited-Reason", "global-rate")
			replyJSON(w, http.StatusTooManyRequests, `{"error":{"type":"invalid_request_error","code":"rate_limit"}}`)
			return
		}
		_, again := tried.LoadOrStore(id, true)
		if !again && strings.HasSuffix(id, locked) {
			w.Header().Set("Stripe-Should-Retry", "true")
			replyJSON(w, http.StatusTooManyRequests, `{"error":{"type":"invalid_request_error","code":"lock_timeout"}}`)
			return
		}
		name, replayed := keys.LoadOrStore(r.Header.Get("Idempotency-Key"), id)
		if !replayed {
			l.do(id)
		}
		if !again && strings.HasSuffix(id, unanswered) {
			replyJSON(w, http.StatusBadGateway, `{"error":{"type":"api_error"}}`)
			return
		}
		replyJSON(w, http.StatusOK, fmt.Sprintf(`{"object":"customer","name":%q}`, name))
	}
}

func TestStripeWritesOutlastRatesLocksAndLostAnswers(t *testing.T) {
	flood{api: stripeLimit, connect: createCustomer}.check(t)
}

func TestStripesWordNotToRetryIsKept(t *testing.T) {
	err := finalError(t, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Stripe-Should-Retry", "false")
		replyJSON(w, http.StatusInternalServerError, `{"error":{"type":"api_error"}}`)
	}, createCustomer)
	if refusal, ok := errors.AsType[*stripe.Error](err); !ok || refusal.Type != stripe.ErrorTypeAPI {
		t.Errorf("got %v", err)
	}
}
