package clients

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"testing"
	"time"

	"github.com/sashabaranov/go-openai"
)

// newOpenAI has no retries to turn off.
func newOpenAI(url string, client *http.Client) *openai.Client {
	cfg := openai.DefaultConfig("dummy")
	cfg.BaseURL, cfg.HTTPClient = url+"/v1", client
	return openai.NewClientWithConfig(cfg)
}

func prompt(text string) openai.ChatCompletionRequest {
	return openai.ChatCompletionRequest{Model: "model", Messages: []openai.ChatCompletionMessage{{Role: openai.ChatMessageRoleUser, Content: text}}}
}

func completeChat(url string, client *http.Client) operation {
	chat := newOpenAI(url, client)
	return func(ctx context.Context, id string) (string, error) {
		completion, err := chat.CreateChatCompletion(ctx, prompt(id))
		return completion.ID, err
	}
}

// openAILimits has a bucket of requests and one of tokens, and announces both.
// Each reset is the time until its bucket is full. The tight one is named.
func openAILimits(tight string) func(*ledger) http.HandlerFunc {
	cost := map[string]int{"requests": 1, "tokens": 100}
	return func(l *ledger) http.HandlerFunc {
		bucket := newBucket()
		return func(w http.ResponseWriter, r *http.Request) {
			var request openai.ChatCompletionRequest
			if err := json.NewDecoder(r.Body).Decode(&request); err != nil || len(request.Messages) != 1 {
				replyJSON(w, http.StatusBadRequest, `{"error":{"message":"Bad body","type":"invalid_request_error"}}`)
				return
			}
			admitted := bucket.Allow()
			for unit, each := range cost {
				const ample = 10_000
				size, left, untilFull := ample, float64(ample-1), time.Minute/ample
				if unit == tight {
					size, left = perSecond, max(0, bucket.Tokens())
					untilFull = time.Duration((perSecond - left) / perSecond * float64(time.Second))
				}
				w.Header().Set("X-RateLimit-Limit-"+unit, strconv.Itoa(size*each))
				w.Header().Set("X-RateLimit-Remaining-"+unit, strconv.Itoa(int(left*float64(each))))
				w.Header().Set("X-RateLimit-Reset-"+unit, untilFull.Round(time.Millisecond).String())
			}
			if !admitted {
				replyJSON(w, http.StatusTooManyRequests, `{"error":{"message":"Rate limit reached","type":"`+tight+`","code":"rate_limit_exceeded"}}`)
				return
			}
			id := request.Messages[0].Content
			l.do(id)
			replyJSON(w, http.StatusOK, fmt.Sprintf(`{"id":%q}`, id))
		}
	}
}

func TestOpenAICompletionsKeepToALimitOnRequests(t *testing.T) {
	flood{api: openAILimits("requests"), connect: completeChat}.check(t)
}

func TestOpenAICompletionsKeepToALimitOnTokens(t *testing.T) {
	flood{api: openAILimits("tokens"), connect: completeChat}.check(t)
}

func TestOpenAIsSpentCreditReachesTheCaller(t *testing.T) {
	err := finalError(t, func(w http.ResponseWriter, _ *http.Request) {
		replyJSON(w, http.StatusTooManyRequests, `{"error":{"message":"No credit","type":"insufficient_quota","code":"insufficient_quota"}}`)
	}, completeChat)
	if refusal, ok := errors.AsType[*openai.APIError](err); !ok || refusal.Type != "insufficient_quota" {
		t.Errorf("got %v", err)
	}
}

// The server sends each event only when the caller has the one before it.
func TestOpenAIsEventsArriveOneByOne(t *testing.T) {
	const events = 3
	received := make(chan struct{}, events)
	url, _ := serve(t, func(*ledger) http.HandlerFunc {
		return func(w http.ResponseWriter, r *http.Request) {
			_, _ = io.Copy(io.Discard, r.Body)
			w.Header().Set("Content-Type", "text/event-stream")
			for i := range events {
				_, _ = fmt.Fprintf(w, "data: {\"id\":\"%d\"}\n\n", i)
				_ = http.NewResponseController(w).Flush()
				select {
				case <-received:
				case <-r.Context().Done():
					return
				}
			}
		}
	})
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	stream, err := newOpenAI(url, throughSluice(t)).CreateChatCompletionStream(ctx, prompt("count"))
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = stream.Close() }()
	for i := range events {
		if event, err := stream.Recv(); err != nil || event.ID != strconv.Itoa(i) {
			t.Fatalf("event %d is %q, %v", i, event.ID, err)
		}
		received <- struct{}{}
	}
}
