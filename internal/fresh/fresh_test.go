package fresh

import (
	"testing"
	"time"
)

func at(second int) time.Time { return time.Unix(int64(second), 0) }

func entry(value string, sent int, version uint64) Entry[string] {
	return Entry[string]{Value: value, Size: 100, Sent: at(sent), Life: 10 * time.Second, Version: version}
}

func TestAnEntryIsGoodWhileYoungAndAtItsVersion(t *testing.T) {
	for name, tc := range map[string]struct {
		puts    []Entry[string]
		version uint64
		maxAge  time.Duration
		now     int
		want    string
	}{
		"young":                          {[]Entry[string]{entry("a", 0, 1)}, 1, time.Hour, 9, "a"},
		"old":                            {[]Entry[string]{entry("a", 0, 1)}, 1, time.Hour, 10, ""},
		"too old for this reader":        {[]Entry[string]{entry("a", 0, 1)}, 1, 5 * time.Second, 5, ""},
		"after a write":                  {[]Entry[string]{entry("a", 0, 1)}, 2, time.Hour, 2, ""},
		"during a write":                 {[]Entry[string]{entry("a", 0, Unsettled)}, Unsettled, time.Hour, 2, ""},
		"overtaken by an earlier read":   {[]Entry[string]{entry("b", 1, 1), entry("a", 0, 1)}, 1, time.Hour, 2, "b"},
		"shown stale by one that is not": {[]Entry[string]{entry("a", 0, 1), entry("", 1, Unsettled)}, 1, time.Hour, 2, ""},
	} {
		c := NewCache[string](1000)
		for _, e := range tc.puts {
			c.Put(Key{}, e, at(2))
		}
		if got, ok := c.Get(Key{}, tc.version, tc.maxAge, at(tc.now)); got != tc.want || ok != (tc.want != "") {
			t.Errorf("%s: got %q, %v, want %q", name, got, ok, tc.want)
		}
	}
}

func TestACacheStaysWithinItsBytes(t *testing.T) {
	const each = 100 + entryOverhead
	c := NewCache[string](3 * each)
	for n := range byte(10) {
		c.Put(Key{n}, entry("a", 0, 1), at(0))
		if _, ok := c.Get(Key{0}, 1, time.Hour, at(0)); !ok || c.bytes != min(int(n)+1, 3)*each {
			t.Fatalf("after %d puts: %d bytes, and the one in use is kept: %v", n+1, c.bytes, ok)
		}
	}
	c.Put(Key{20}, Entry[string]{Size: 3 * each, Sent: at(0), Life: time.Hour, Version: 1}, at(0))
	if c.bytes != 3*each {
		t.Errorf("an entry that cannot fit left %d bytes", c.bytes)
	}
	c.Put(Key{21}, entry("a", 60, 1), at(60))
	if c.bytes != each || len(c.entries) != 1 {
		t.Errorf("old entries left %d bytes", c.bytes)
	}
}

func TestAVersionNeverComesBackAfterAWrite(t *testing.T) {
	var w Writes
	expect := func(when string, now int, want uint64) {
		t.Helper()
		if got := w.Version(at(now)); got != want {
			t.Errorf("%s: got %d, want %d", when, got, want)
		}
	}
	expect("at first", 0, 1)
	w.Begin()
	w.Begin()
	w.End(at(5))
	expect("while one is under way", 9, Unsettled)
	w.End(time.Time{})
	expect("while one is in doubt", 4, Unsettled)
	expect("afterwards", 5, 3)
}
