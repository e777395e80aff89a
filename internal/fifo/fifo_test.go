package fifo

import (
	"testing"

	"pgregory.net/rapid"
)

func TestQueueMatchesASlice(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var q Queue[int]
		var want []int
		for i, step := range rapid.SliceOfN(rapid.IntRange(0, 2), 0, 200).Draw(t, "steps") {
			if step > 0 || len(want) == 0 {
				q.Push(i)
				want = append(want, i)
			} else if got := q.Pop(); got != want[0] {
				t.Fatalf("popped %d, want %d", got, want[0])
			} else {
				want = want[1:]
			}
			if n := len(want); q.Len() != n || n > 0 && *q.At(n - 1) != want[n-1] {
				t.Fatalf("the queue has %d values, want %v", q.Len(), want)
			}
		}
	})
}
