package spool

import (
	"errors"
	"io"
	"strings"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"

	"github.com/sluice-actors/sluice/messages"
)

func start(text string, limit int) *Spool {
	return Start(io.NopCloser(iotest.OneByteReader(strings.NewReader(text))), -1, limit)
}

func TestAReaderGetsTheWholeSourceWhateverTheLimit(t *testing.T) {
	text := strings.Repeat("0123456789", 200)
	for _, limit := range []int{0, 1, 700, len(text), len(text) + 1} {
		s := start(text, limit)
		if err := iotest.TestReader(s.Open(), []byte(text)); err != nil {
			t.Errorf("limit %d: %v", limit, err)
		}
		if again := s.Open(); (again != nil) != (limit > len(text)) {
			t.Errorf("limit %d: a second reader is %v", limit, again)
		} else if again != nil {
			if err := iotest.TestReader(again, []byte(text)); err != nil {
				t.Error(err)
			}
		}
	}
}

func TestRewindCutsOffAReaderBeforeItPassesTheLimit(t *testing.T) {
	s := start("abcdef", 3)
	early := s.Open()
	if _, err := io.ReadFull(early, make([]byte, 3)); err != nil || !s.Rewind() {
		t.Fatalf("could not rewind: %v", err)
	}
	if _, err := early.Read(make([]byte, 1)); !errors.Is(err, ErrClosed) {
		t.Errorf("the early reader got %v", err)
	}
	if all, _ := io.ReadAll(s.Open()); string(all) != "abcdef" || s.Rewind() {
		t.Errorf("got %q, or could rewind past the limit", all)
	}
}

func TestOnlyTimeSpentWaitingForTheSourceIsAStall(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		source, sink := io.Pipe()
		go func() { _, _ = io.WriteString(sink, "ab") }()
		s := Start(source, -1, 0)
		s.Watch(time.Second, func() { s.Close(iotest.ErrTimeout) })
		r := s.Open()
		_, _ = r.Read(make([]byte, 1))
		time.Sleep(time.Hour)
		resumed := time.Now()
		if rest, err := io.ReadAll(r); string(rest) != "b" || !errors.Is(err, iotest.ErrTimeout) || time.Since(resumed) != time.Second {
			t.Errorf("got %q and %v after %v", rest, err, time.Since(resumed))
		}
	})
}

type panicking struct{ io.Closer }

func (panicking) Read([]byte) (int, error) { panic("source") }

func TestASourceThatPanicsIsAnError(t *testing.T) {
	_, err := Start(panicking{}, -1, 10).Wait(t.Context(), time.Hour)
	if _, ok := errors.AsType[*messages.PanicError](err); !ok {
		t.Errorf("got %v", err)
	}
}

// stubborn is a source whose Close waits for its Read, as that of a server's request does.
type stubborn struct{ readEnds, closed chan struct{} }

func (s stubborn) Read([]byte) (int, error) {
	<-s.readEnds
	return 0, io.EOF
}

func (s stubborn) Close() error {
	<-s.readEnds
	close(s.closed)
	return nil
}

func TestCloseDoesNotWaitForAReadThatItCannotInterrupt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		source, start := stubborn{make(chan struct{}), make(chan struct{})}, time.Now()
		time.AfterFunc(time.Hour, func() { close(source.readEnds) })
		s := Start(source, -1, 10)
		synctest.Wait()
		s.Close(ErrClosed)
		s.Close(ErrClosed)
		if took := time.Since(start); took > time.Second {
			t.Errorf("Close took %v", took)
		}
		<-source.closed
	})
}
