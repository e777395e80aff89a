package engine

import "math/bits"

// bitset is a set of extents or regions.
type bitset struct {
	words []uint64
	count int64
	// lowest is at or below the first word that has a bit set.
	lowest int64
}

func newBitset(size int64) bitset { return bitset{words: make([]uint64, (size+63)/64)} }

func (b *bitset) grow(size int64) {
	b.words = append(b.words, make([]uint64, int(size+63)/64-len(b.words))...)
}

func (b *bitset) empty() bool { return b.count == 0 }

func (b *bitset) has(i int64) bool { return b.count > 0 && b.words[i/64]&(1<<(i%64)) != 0 }

func (b *bitset) add(i int64) {
	if !b.has(i) {
		b.words[i/64] |= 1 << (i % 64)
		b.count++
		b.lowest = min(b.lowest, i/64)
	}
}

func (b *bitset) remove(i int64) {
	if b.has(i) {
		b.words[i/64] &^= 1 << (i % 64)
		b.count--
	}
}

func (b *bitset) addRange(first, end int64) {
	for i := first; i < end; i++ {
		b.add(i)
	}
}

func (b *bitset) hasAny(first, end int64) bool {
	for i := first; i < end && b.count > 0; i++ {
		if b.has(i) {
			return true
		}
	}
	return false
}

// all yields the members in rising order. They may be removed on the way.
func (b *bitset) all(yield func(int64) bool) {
	for w := b.lowest; b.count > 0 && w < int64(len(b.words)); w++ {
		if b.words[w] == 0 && w == b.lowest {
			b.lowest++
		}
		for word := b.words[w]; word != 0; word &= word - 1 {
			if !yield(w*64 + int64(bits.TrailingZeros64(word))) {
				return
			}
		}
	}
}
