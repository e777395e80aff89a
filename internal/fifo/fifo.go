// Package fifo is a queue that allocates nothing once it has grown. It touches only memory.
package fifo

// Queue is a ring of values. The zero value is empty.
type Queue[T any] struct {
	ring       []T
	head, size int
}

// Len returns the number of values.
func (q *Queue[T]) Len() int { return q.size }

// At returns the i-th value from the front, which stays put until the next Push or Pop.
func (q *Queue[T]) At(i int) *T {
	if uint(i) >= uint(q.size) {
		panic("fifo: index out of range")
	}
	return &q.ring[(q.head+i)&(len(q.ring)-1)]
}

// Push adds a value at the back.
func (q *Queue[T]) Push(v T) {
	if q.size == len(q.ring) {
		ring := make([]T, max(8, 2*q.size))
		copy(ring[copy(ring, q.ring[q.head:]):], q.ring[:q.head])
		q.ring, q.head = ring, 0
	}
	q.size++
	*q.At(q.size - 1) = v
}

// Pop removes the value at the front.
func (q *Queue[T]) Pop() T {
	var zero T
	front := q.At(0)
	v := *front
	*front = zero
	q.head = (q.head + 1) & (len(q.ring) - 1)
	q.size--
	return v
}
