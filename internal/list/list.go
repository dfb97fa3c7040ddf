// Package list is a doubly linked list whose nodes live inside its members, so
// that adding and removing cost no allocation.
package list

import "iter"

// Node is a member's place in one List at a time.
type Node[T any] struct {
	Value      T
	prev, next *Node[T]
}

// List is a sequence of nodes. The zero value is empty.
type List[T any] struct {
	front, back *Node[T]
}

// Empty reports whether l has no node.
func (l *List[T]) Empty() bool { return l.front == nil }

// Front returns the first value, or the zero value if l is empty.
func (l *List[T]) Front() (value T) {
	if l.front != nil {
		value = l.front.Value
	}
	return value
}

// Back returns the last value, or the zero value if l is empty.
func (l *List[T]) Back() (value T) {
	if l.back != nil {
		value = l.back.Value
	}
	return value
}

// PushBack adds n, which must be in no list, at the end.
func (l *List[T]) PushBack(n *Node[T]) { l.InsertAfter(l.back, n) }

// PushFront adds n, which must be in no list, at the start.
func (l *List[T]) PushFront(n *Node[T]) { l.InsertAfter(nil, n) }

// InsertAfter adds n behind prev, or at the start if prev is nil.
func (l *List[T]) InsertAfter(prev, n *Node[T]) {
	n.prev = prev
	if prev == nil {
		n.next, l.front = l.front, n
	} else {
		n.next, prev.next = prev.next, n
	}
	if n.next == nil {
		l.back = n
	} else {
		n.next.prev = n
	}
}

// Remove takes out n, which must be in l.
func (l *List[T]) Remove(n *Node[T]) {
	if n.prev == nil {
		l.front = n.next
	} else {
		n.prev.next = n.next
	}
	if n.next == nil {
		l.back = n.prev
	} else {
		n.next.prev = n.prev
	}
	n.prev, n.next = nil, nil
}

// All yields the values in order. The loop may remove the node it is at.
func (l *List[T]) All() iter.Seq[T] {
	return func(yield func(T) bool) {
		for n := l.front; n != nil; {
			next := n.next
			if !yield(n.Value) {
				return
			}
			n = next
		}
	}
}
