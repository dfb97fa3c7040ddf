package wire

import (
	"io"
	"testing"

	"github.com/sluice-actors/sluice/internal/spool"
)

func TestNobodyJoinsAStreamThatItsLastReaderIsClosing(t *testing.T) {
	body, _ := io.Pipe()
	s := &stream{source: spool.Start(body, 10, 11), cancel: func() {}}
	defer s.close(spool.ErrClosed)
	if s.join() == nil {
		t.Fatal("the first reader was turned away")
	}
	s.countOut(1)
	if s.join() != nil {
		t.Error("a reader has joined, whose body would be closed under it")
	}
}
