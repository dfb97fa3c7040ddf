// Package agenda orders values by the time at which each is due, so that any
// number of them need only one timer. It reads no clock.
package agenda

import (
	"container/heap"
	"slices"
	"time"
)

// Entry is a value's place in one Agenda at a time.
type Entry[T any] struct {
	Value T
	at    time.Time // zero while it is in no agenda
	index int
}

// Scheduled reports whether e is in an agenda.
func (e *Entry[T]) Scheduled() bool { return !e.at.IsZero() }

// Agenda is a set of entries. The zero value is empty.
type Agenda[T any] struct{ entries entries[T] }

// Set makes e due at the given time, or removes it if that is zero.
func (a *Agenda[T]) Set(e *Entry[T], at time.Time) {
	a.Remove(e)
	if e.at = at; e.Scheduled() {
		heap.Push(&a.entries, e)
	}
}

// Remove takes e out, if it is in.
func (a *Agenda[T]) Remove(e *Entry[T]) {
	if e.Scheduled() {
		heap.Remove(&a.entries, e.index)
		e.at = time.Time{}
	}
}

// Next returns when the first entry is due, or zero if there is none.
func (a *Agenda[T]) Next() time.Time {
	if len(a.entries) == 0 {
		return time.Time{}
	}
	return a.entries[0].at
}

// Pop removes and returns the first entry's value, if it is due by now.
func (a *Agenda[T]) Pop(now time.Time) (value T, ok bool) {
	if len(a.entries) == 0 || a.entries[0].at.After(now) {
		return value, false
	}
	first := a.entries[0]
	a.Remove(first)
	return first.Value, true
}

// entries is a heap, with the entry that is due first on top.
type entries[T any] []*Entry[T]

func (h entries[T]) Len() int           { return len(h) }
func (h entries[T]) Less(i, j int) bool { return h[i].at.Before(h[j].at) }

func (h entries[T]) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].index, h[j].index = i, j
}

func (h *entries[T]) Push(x any) {
	if e, ok := x.(*Entry[T]); ok {
		e.index = len(*h)
		*h = append(*h, e)
	}
}

func (h *entries[T]) Pop() any {
	last := len(*h) - 1
	e := (*h)[last]
	*h = slices.Delete(*h, last, last+1)
	return e
}
