package hint

import (
	"net/http"
	"strconv"
	"testing"
	"time"
)

func FuzzParse(f *testing.F) {
	now := time.Date(2026, 8, 18, 12, 0, 0, 0, time.UTC)
	f.Add("2", "", "")
	f.Add("99999999999999999999", "-1", "junk")
	f.Add("", "9223372036854775807", "Fri, 31 Dec 9999 23:59:59 GMT")
	f.Add("Tue, 18 Aug 2026 12:00:05 GMT", "0", "Mon, 01 Jan 0001 00:00:00 GMT")
	f.Fuzz(func(t *testing.T, retryAfter, reset, date string) {
		wait := Parse(http.Header{"Retry-After": {retryAfter}, "X-Ratelimit-Reset": {reset}, "Date": {date}}, now)
		if wait < 0 || wait > maxHint {
			t.Errorf("got a wait of %v", wait)
		}
		if seconds, err := strconv.ParseUint(retryAfter, 10, 16); err == nil && seconds > 0 && wait != time.Duration(seconds)*time.Second {
			t.Errorf("%d seconds were read as %v", seconds, wait)
		}
	})
}
