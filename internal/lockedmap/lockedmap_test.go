package lockedmap

import (
	"slices"
	"sync"
	"testing"
)

func TestChangesReturnWhatWasThere(t *testing.T) {
	var m Map[string, int]
	got := []int{m.Get("a"), m.Delete("a"), m.Put("a", 1), m.Put("a", 2), m.Get("a"), m.Delete("a"), m.Get("a")}
	if want := []int{0, 0, 0, 1, 2, 2, 0}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestValuesAreInOrderOfKey(t *testing.T) {
	var m Map[string, int]
	for i, key := range []string{"d", "b", "a", "c"} {
		m.Put(key, i)
	}
	m.DeleteFunc(func(key string, _ int) bool { return key == "b" })
	if got, want := m.Values(), []int{2, 3, 0}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestEnsureCreatesOnce(t *testing.T) {
	var m Map[string, int]
	var callers sync.WaitGroup
	created := 0
	for range 16 {
		callers.Go(func() {
			if got := m.Ensure("a", func() int { created++; return created }); got != 1 {
				t.Errorf("got value %d, want the first", got)
			}
		})
	}
	callers.Wait()
}
