package clients

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"path"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/google/go-github/v93/github"
)

func newGitHub(url string, client *http.Client, options ...github.ClientOptionsFunc) *github.Client {
	return must(github.NewClient(append(options,
		github.WithHTTPClient(client), github.WithURLs(&url, &url), github.WithAuthToken("dummy"))...))
}

func createIssue(url string, client *http.Client) operation {
	issues := newGitHub(url, client, github.WithDisableRateLimitCheck()).Issues
	return func(ctx context.Context, id string) (string, error) {
		issue, _, err := issues.Create(ctx, "owner", "repo", github.CreateIssueRequest{Title: id})
		return issue.GetTitle(), err
	}
}

func getIssue(url string, client *http.Client) operation {
	issues := newGitHub(url, client, github.WithDisableRateLimitCheck()).Issues
	return func(ctx context.Context, id string) (string, error) {
		issue, _, err := issues.Get(ctx, "owner", "repo", must(strconv.Atoi(id)))
		return issue.GetTitle(), err
	}
}

// serveIssue answers with an issue whose title is the request's id.
func serveIssue(w http.ResponseWriter, r *http.Request, l *ledger) {
	issue, status := github.CreateIssueRequest{Title: path.Base(r.URL.Path)}, http.StatusOK
	if r.Method == http.MethodPost {
		if err := json.NewDecoder(r.Body).Decode(&issue); err != nil {
			replyJSON(w, http.StatusBadRequest, `{"message":"Problems parsing JSON"}`)
			return
		}
		status = http.StatusCreated
	}
	l.do(issue.Title)
	replyJSON(w, status, fmt.Sprintf(`{"title":%q}`, issue.Title))
}

func announceGitHubLimit(h http.Header, limit, used int, reset time.Time) {
	h.Set("X-RateLimit-Limit", strconv.Itoa(limit))
	h.Set("X-RateLimit-Used", strconv.Itoa(used))
	h.Set("X-RateLimit-Remaining", strconv.Itoa(max(0, limit-used)))
	h.Set("X-RateLimit-Reset", strconv.FormatInt(reset.Unix(), 10))
	h.Set("X-RateLimit-Resource", "core")
}

// primaryLimit is a window that starts with its first call. Other users of the
// token take the last calls of each window, without warning.
func primaryLimit(spentByOthers int) func(*ledger) http.HandlerFunc {
	const seconds, limit = 2, 2 * perSecond
	return func(l *ledger) http.HandlerFunc {
		var (
			mu    sync.Mutex
			used  int
			reset time.Time
		)
		admit := func(h http.Header) bool {
			mu.Lock()
			defer mu.Unlock()
			if now := time.Now(); !now.Before(reset) {
				used, reset = 0, now.Truncate(time.Second).Add(seconds*time.Second)
			}
			if used == limit-spentByOthers {
				used = limit
			}
			used++
			announceGitHubLimit(h, limit, used, reset)
			return used <= limit
		}
		return func(w http.ResponseWriter, r *http.Request) {
			if !admit(w.Header()) {
				replyJSON(w, http.StatusForbidden, `{"message":"API rate limit exceeded for user ID 1."}`)
				return
			}
			serveIssue(w, r, l)
		}
	}
}

// secondaryLimit refuses while its headers say that thousands of calls remain.
func secondaryLimit(l *ledger) http.HandlerFunc {
	bucket, reset := newBucket(), time.Now().Add(time.Hour)
	return func(w http.ResponseWriter, r *http.Request) {
		announceGitHubLimit(w.Header(), 5000, l.callCount(), reset)
		if !bucket.Allow() {
			w.Header().Set("Retry-After", "1")
			replyJSON(w, http.StatusForbidden, `{"message":"You have exceeded a secondary rate limit."}`)
			return
		}
		serveIssue(w, r, l)
	}
}

func TestGitHubReadsWaitOutThePrimaryLimit(t *testing.T) {
	flood{api: primaryLimit(0), connect: getIssue, workers: 50}.check(t)
}

func TestGitHubWritesWaitOutAPrimaryLimitThatOthersSpend(t *testing.T) {
	flood{api: primaryLimit(20), connect: createIssue}.check(t)
}

func TestGitHubWritesWaitOutTheSecondaryLimit(t *testing.T) {
	flood{api: secondaryLimit, connect: createIssue}.check(t)
}

func TestGitHubsOrdinary403ReachesTheCaller(t *testing.T) {
	const message = "Resource not accessible by integration"
	err := finalError(t, func(w http.ResponseWriter, _ *http.Request) {
		announceGitHubLimit(w.Header(), 5000, 1, time.Now().Add(time.Hour))
		replyJSON(w, http.StatusForbidden, `{"message":"`+message+`"}`)
	}, getIssue)
	if refusal, ok := errors.AsType[*github.ErrorResponse](err); !ok || refusal.Message != message {
		t.Errorf("got %v", err)
	}
}

// This is why users of go-github are told to pass WithDisableRateLimitCheck.
func TestGoGitHubsOwnCheckFailsARequestBeforeSluiceSeesIt(t *testing.T) {
	url, server := serve(t, func(l *ledger) http.HandlerFunc {
		return func(w http.ResponseWriter, r *http.Request) {
			announceGitHubLimit(w.Header(), 5000, 5000, time.Now().Add(time.Minute))
			serveIssue(w, r, l)
		}
	})
	issues := newGitHub(url, throughSluice(t)).Issues
	if _, _, err := issues.Get(t.Context(), "owner", "repo", 1); err != nil {
		t.Fatal(err)
	}
	_, _, err := issues.Get(t.Context(), "owner", "repo", 2)
	if _, ok := errors.AsType[*github.RateLimitError](err); !ok || server.callCount() != 1 {
		t.Errorf("got %v after %d calls, want go-github's own error after 1", err, server.callCount())
	}
}

func TestGitHubsResetInAnHourIsNotWaitedFor(t *testing.T) {
	err := finalError(t, func(w http.ResponseWriter, _ *http.Request) {
		announceGitHubLimit(w.Header(), 5000, 5001, time.Now().Add(time.Hour))
		replyJSON(w, http.StatusForbidden, `{"message":"API rate limit exceeded for user ID 1."}`)
	}, getIssue)
	if _, ok := errors.AsType[*github.RateLimitError](err); !ok {
		t.Errorf("got %v", err)
	}
}
