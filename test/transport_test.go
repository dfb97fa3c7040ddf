package test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"reflect"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/IBM/go-sdk-core/v5/core"
	"github.com/IBM/platform-services-go-sdk/globalcatalogv1"

	"github.com/sluice-actors/sluice/actors"
	"github.com/sluice-actors/sluice/ibmexec"
	"github.com/sluice-actors/sluice/ibmexec/ibmsim"
	"github.com/sluice-actors/sluice/messages"
	"github.com/sluice-actors/sluice/supervisor"
)

// This one runs over real loopback HTTP, with a Client that has no configuration.
func TestIBMsOwnClientsWorkThroughTheTransport(t *testing.T) {
	sim := must(ibmsim.New(ibmsim.Config{Fault: onFirst(1, http.MethodPost, ibmsim.Fault{Drop: true, AfterEffect: true})}))
	api := httptest.NewServer(sim)
	defer api.Close()
	w := &world{T: t, sys: must(actors.NewSystem(actors.Config{}))}
	defer func() { want(w, "closing", w.sys.Close(t.Context()), nil) }()
	through := &http.Client{Transport: must(ibmexec.New(w.sys, ibmexec.Config{})).Transport()}
	auth := &core.IamAuthenticator{ApiKey: apiKey, URL: api.URL, Client: api.Client()}

	catalog := must(globalcatalogv1.NewGlobalCatalogV1(&globalcatalogv1.GlobalCatalogV1Options{URL: api.URL + "/api/v1", Authenticator: auth}))
	catalog.Service.SetHTTPClient(through)
	pricing, _, err := catalog.GetPricing(catalog.NewGetPricingOptions("entry"))
	want(w, "error", err, nil)
	want(w, "price", *priceOf(pricing), ibmsim.Price("entry", ""))
	_, resp, err := catalog.GetPricing(catalog.NewGetPricingOptions("missing"))
	want(w, "the SDK's error", fmt.Sprint(resp.StatusCode, " ", err), "404 Catalog entry not found")

	vpc := must(core.NewBaseService(&core.ServiceOptions{URL: api.URL + "/v1", Authenticator: auth}))
	vpc.SetHTTPClient(through)
	builder := must(core.NewRequestBuilder(core.POST).ResolveRequestURL(vpc.Options.URL, "/instances", nil))
	builder.EnableGzipCompression = true // a stream with no GetBody
	builder.AddQuery("version", "2026-08-18").AddQuery("generation", "2").AddHeader("content-type", "application/json")
	var created *ibmexec.Instance
	resp, err = vpc.Request(must(must(builder.SetBodyContentJSON(node(1))).Build()), &created)
	want(w, "error", err, nil)
	want(w, "status", resp.StatusCode, http.StatusCreated)
	wantSlice(w, "instances", sim.Instances(), ibmsim.Instance{ID: created.ID, Name: "node-1", Zone: "us-south-2", Status: "running"})
}

// slowEcho answers after a second, with the number of the call.
func slowEcho(j *journal) server {
	return func(r *http.Request) (*http.Response, error) {
		n := j.add()
		if r.Method == http.MethodGet {
			time.Sleep(time.Second)
		}
		return respond(http.StatusOK, fmt.Sprint("call ", n), "X-Thing", "original")
	}
}

func (c *cloud) get(url string, headers ...string) *messages.Future[response] {
	return async(func() response {
		return roundTrip(c.http.Transport, newRequest(c.Context(), http.MethodGet, url, "", headers...))
	})
}

func TestIdenticalReadsShareACallButNotAResponse(t *testing.T) {
	inWorld(t, func(w *world) {
		var j journal
		c := w.before(slowEcho(&j))
		for _, resp := range wantSuccess(w,
			c.get(vpcURL+"/vpcs", "X-Request-Id", "1", "Authorization", "a"), c.get(vpcURL+"/vpcs", "x-request-id", "2", "authorization", "a"),
		) {
			want(w, "response", resp.body+" "+resp.header.Get("X-Thing"), "call 1 original")
			resp.header.Set("X-Thing", "changed")
		}
	})
}

func TestReadsOnDifferentTermsAreNotShared(t *testing.T) {
	inWorld(t, func(w *world) {
		var j journal
		c, url := w.before(slowEcho(&j)), vpcURL+"/vpcs?version=1"
		wantSuccess(w,
			c.get(url), c.get(url+"0"), c.get(url, "Authorization", "a"), c.get(url, "authorization", "b"),
			c.get(url, "If-None-Match", "x"), c.get(url, "Range", "bytes=0-1"), c.get(url, "Cookie", "c"),
			c.get("https"+strings.TrimPrefix(url, "http")),
		)
		want(w, "calls", j.count(), 8)
	})
}

func TestAReadNeverJoinsACallFromBeforeAWrite(t *testing.T) {
	for _, write := range [][2]string{{http.MethodDelete, "/vpcs/a"}, {http.MethodPost, "/instances"}, {http.MethodPatch, "/load_balancers/a/pools/b"}} {
		inWorld(t, func(w *world) {
			c := w.before(slowEcho(new(journal)))
			before := c.get(vpcURL + "/vpcs")
			pass(ms)
			want(w, "the write", c.call(write[0], write[1], "{}").body, "call 2")
			reads := wantSuccess(w, before, c.get(vpcURL+"/vpcs"), c.get(vpcURL+"/vpcs"))
			wantSlice(w, "reads", []string{reads[0].body, reads[1].body, reads[2].body}, "call 1", "call 3", "call 3")
		})
	}
}

func TestOnlyIdempotentCallsAreRepeatedAndTheLastResponseIsReal(t *testing.T) {
	for method, repeated := range map[string]bool{"GET": true, "PUT": true, "DELETE": true, "PATCH": true, "POST": false} {
		for _, status := range []int{0, 400, 500, 501, 502, 503, 504} {
			inWorld(t, func(w *world) {
				var j journal
				c := w.before(func(*http.Request) (*http.Response, error) {
					if n := j.add(); status != 0 {
						return respond(status, fmt.Sprintf("<html>%d</html>", n))
					}
					return nil, io.ErrUnexpectedEOF
				})
				calls := 1
				if repeated && status != 400 && status != 501 {
					calls = 5
				}
				resp := c.call(method, "/vpcs", "")
				want(w, fmt.Sprint("calls of ", method, status), j.count(), calls)
				if status == 0 {
					w.wantError(resp.err, io.ErrUnexpectedEOF)
					want(w, "unknown", errors.Is(resp.err, messages.ErrOutcomeUnknown), !repeated)
				} else {
					want(w, "response", fmt.Sprint(resp.status, resp.body), fmt.Sprintf("%d<html>%d</html>", status, calls))
				}
			})
		}
	}
}

func TestRetryAfterIsReadInEveryForm(t *testing.T) {
	in := func(d time.Duration) time.Time { return time.Date(2000, 1, 1, 0, 0, 0, 0, time.UTC).Add(d) }
	for _, tc := range []struct {
		status      int
		key, value  string
		least, most time.Duration
	}{
		{429, "Retry-After", "2", 2 * time.Second, 2 * time.Second},
		{429, "Retry-After", in(5 * time.Second).Format(http.TimeFormat), 5 * time.Second, 5 * time.Second},
		{429, "X-RateLimit-Reset", fmt.Sprint(in(7 * time.Second).Unix()), 7 * time.Second, 7 * time.Second},
		{503, "Retry-After", "9", 9 * time.Second, 9 * time.Second},
		{429, "Retry-After", "0", 100 * ms, time.Second},
		{429, "Retry-After", "-5", 100 * ms, time.Second},
		{429, "Retry-After", in(-time.Hour).Format(http.TimeFormat), 100 * ms, time.Second},
		{429, "Retry-After", "soon", 100 * ms, time.Second},
	} {
		inWorld(t, func(w *world) {
			var j journal
			c := w.before(func(*http.Request) (*http.Response, error) {
				if j.add() == 1 {
					return respond(tc.status, "", tc.key, tc.value)
				}
				return respond(http.StatusOK, "")
			})
			want(w, "status", c.call(http.MethodGet, "/vpcs", "").status, http.StatusOK)
			wantBetween(w, tc.value, w.elapsed(), tc.least, tc.most)
		})
	}
}

func TestAHintBeyondTheDeadlineFailsNow(t *testing.T) {
	for _, hint := range []string{"3600", "99999999999999999999"} {
		inWorld(t, func(w *world) {
			c := w.before(func(*http.Request) (*http.Response, error) { return respond(429, "mine", "Retry-After", hint) })
			get := func() response {
				return roundTrip(c.http.Transport, newRequest(w.timeout(10*time.Second), http.MethodGet, vpcURL, ""))
			}
			want(w, "the one that was refused", get().body, "mine")
			pass(ms)
			w.wantError(get().err, messages.ErrOverloaded, context.DeadlineExceeded) // and not the other's response
			want(w, "closing", w.sys.Close(w.Context()), nil)
			want(w, "time", w.elapsed(), ms)
		})
	}
}

func TestEachHostHasItsOwnQuotaWithPrioritiesFromTheContext(t *testing.T) {
	inWorld(t, func(w *world) {
		c := w.cloud(ibmsim.Config{NoAuth: true}, ibmexec.Config{
			Quota: supervisor.QuotaConfig{Rate: 1},
			Base:  server(func(*http.Request) (*http.Response, error) { return respond(http.StatusOK, "") }),
		})
		var crowd []*messages.Future[response]
		for i := range 20 {
			crowd = append(crowd, c.get(fmt.Sprint(vpcURL, "/", i)))
		}
		pass(ms)
		wantSuccess(w, c.get(catalogURL))
		want(w, "another host", w.elapsed(), ms)
		roundTrip(c.http.Transport, newRequest(messages.WithPriority(w.Context(), messages.High), http.MethodPost, vpcURL, ""))
		want(w, "an urgent call", w.elapsed(), time.Second)
		wantSuccess(w, crowd...)
	})
}

// trackedBody has no GetBody, and counts how often it is closed.
type trackedBody struct {
	io.Reader
	closed atomic.Int32
}

func (b *trackedBody) Close() error { b.closed.Add(1); return nil }

func TestTheCallersRequestIsUntouchedAndItsBodyClosed(t *testing.T) {
	inWorld(t, func(w *world) {
		var bodies, ids []string
		c := w.cloud(ibmsim.Config{}, ibmexec.Config{Base: server(func(r *http.Request) (*http.Response, error) {
			bodies, ids = append(bodies, string(must(io.ReadAll(r.Body)))), append(ids, r.Header.Get("X-Request-Id"))
			return respond([]int{429, 201}[len(bodies)-1], "")
		})})
		ended, cancel := context.WithCancel(w.Context())
		cancel()
		for _, tc := range []struct {
			ctx    context.Context
			url    string
			status int
		}{{w.Context(), vpcURL + "/keys", 201}, {ended, vpcURL + "/keys", 0}, {w.Context(), "ftp://127.0.0.1/", 0}} {
			body := &trackedBody{Reader: strings.NewReader("payload")}
			req := must(http.NewRequestWithContext(tc.ctx, http.MethodPost, tc.url, body))
			req.Header["x-request-id"], req.Header["Authorization"] = []string{"mine"}, []string{"old"}
			header := req.Header.Clone()
			want(w, "status", roundTrip(c.http.Transport, req).status, tc.status)
			want(w, "closed", body.closed.Load(), 1)
			want(w, "headers unchanged", reflect.DeepEqual(req.Header, header), true)
		}
		wantSlice(w, "bodies", bodies, "payload", "payload")
		want(w, "the caller's id, then a new one", ids[0] == "mine" && ids[1] != "mine" && ids[1] != "", true)
	})
}

func TestLargeBodiesPassThroughUnsharedAndUnrepeated(t *testing.T) {
	large := strings.Repeat("0123456789", 900_000)
	inWorld(t, func(w *world) {
		var j journal
		c := w.before(func(r *http.Request) (*http.Response, error) {
			j.add()
			if r.Method == http.MethodPut {
				return respond(429, fmt.Sprint(bytes.Equal(must(io.ReadAll(r.Body)), []byte(large))), "Retry-After", "3")
			}
			time.Sleep(time.Second)
			return respond(http.StatusOK, large)
		})
		upload := newRequest(w.Context(), http.MethodPut, vpcURL+"/images", large)
		upload.GetBody = nil // with it, the body could be had again
		resp := roundTrip(c.http.Transport, upload)
		want(w, "the upload's response", fmt.Sprint(resp.status, resp.body), "429true")
		want(w, "the quota is paused until", c.client.Quotas()[0].PausedUntil, w.start.Add(3*time.Second))
		pass(3 * time.Second)
		for _, resp := range wantSuccess(w, c.get(vpcURL), c.get(vpcURL)) {
			want(w, "the download is whole", resp.body == large, true)
		}
		wantSlice(w, "calls", j.times(w.start), 0, 3*time.Second, 4*time.Second)
	})
}

func TestABaseTransportThatReturnsNothingIsAnError(t *testing.T) {
	inWorld(t, func(w *world) {
		c := w.before(func(*http.Request) (resp *http.Response, err error) { return resp, err })
		wantContains(w, c.call(http.MethodGet, "/vpcs", "").err.Error(), "neither a response nor an error")
	})
}

func TestNonsenseConfigNamesItsField(t *testing.T) {
	inWorld(t, func(w *world) {
		for field, cfg := range map[string]ibmexec.Config{
			"Region": {Region: "evil.example/"}, "VPCURL": {VPCURL: "http://user:secret@127.0.0.1"}, "CatalogURL": {CatalogURL: "nonsense"},
			"Version": {Version: "today"}, "Rate": {Quota: supervisor.QuotaConfig{Rate: -1}}, "AttemptTimeout": {AttemptTimeout: -1},
			"Authenticator": {Authenticator: &core.IamAuthenticator{URL: iamURL}},
		} {
			_, err := ibmexec.New(w.sys, cfg)
			wantContains(w, wantAs[error](w, err).Error(), field)
			want(w, "shows the password", strings.Contains(err.Error(), "secret"), false)
		}
		must(ibmexec.New(w.sys, ibmexec.Config{}))
		second := must(ibmexec.New(w.sys, ibmexec.Config{}))
		wantContains(w, errorOf(second.GetInstance(w.Context(), "a")).Error(), "Config.Region")
	})
}

// slowToClose keeps a call going after its response has been read.
type slowToClose struct{ io.Reader }

func (slowToClose) Close() error { time.Sleep(time.Second); return nil }

func TestAReadThatJoinsAtTheLastMomentGetsTheResponse(t *testing.T) {
	inWorld(t, func(w *world) {
		c := w.before(func(*http.Request) (*http.Response, error) {
			return &http.Response{StatusCode: http.StatusNotFound, Body: slowToClose{strings.NewReader("{}")}}, nil
		})
		first := async(func() response { return c.call(http.MethodGet, "/instances/x", "") })
		pass(500 * ms)
		want(w, "the late caller's status", c.call(http.MethodGet, "/instances/x", "").status, http.StatusNotFound)
		want(w, "the first caller's status", wantSuccess(w, first)[0].status, http.StatusNotFound)
		want(w, "time", w.elapsed(), time.Second)
	})
}

func TestALaterRefusalDoesNotHideAnAmbiguousResponse(t *testing.T) {
	for method, refusal := range map[string]int{http.MethodPost: http.StatusTooManyRequests, http.MethodDelete: http.StatusPreconditionFailed} {
		inWorld(t, func(w *world) {
			var writes journal
			c := w.before(func(r *http.Request) (*http.Response, error) {
				switch {
				case r.Method == http.MethodGet:
					return respond(http.StatusOK, `{"instances":[]}`)
				case writes.add() == 1:
					return respond(http.StatusGatewayTimeout, "<html>")
				}
				return respond(refusal, "{}", "Retry-After", "60")
			})
			got := roundTrip(c.http.Transport, newRequest(w.timeout(time.Minute), method, vpcURL+"/instances", `{"name":"n"}`, "If-Match", `"1"`))
			want(w, method+" status", got.status, http.StatusGatewayTimeout)
			want(w, "writes", writes.count(), 2)
		})
	}
}

// Whether net/http gives this error is a race with a GOAWAY, so the test plays its part.
func TestAWriteThatNetHTTPWouldHaveResentIsResent(t *testing.T) {
	inWorld(t, func(w *world) {
		var sends atomic.Int32
		c := w.cloud(ibmsim.Config{NoAuth: true}, ibmexec.Config{Base: server(func(r *http.Request) (*http.Response, error) {
			if sends.Add(1) == 1 {
				return nil, errors.New("net/http: cannot rewind body after connection loss")
			}
			return &http.Response{StatusCode: http.StatusCreated, Body: http.NoBody, Request: r}, nil
		})})
		want(w, "status", c.call(http.MethodPost, "/keys", "{}").status, http.StatusCreated)
	})
}
