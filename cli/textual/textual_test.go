package textual

import "testing"

func TestACellCannotDriveTheTerminalOrBreakTheTable(t *testing.T) {
	got := Table([][]string{{"NAME", "NOTE"}, {"a\tb\x1b[2J\u202e", "é\nf"}, {"c", ""}})
	const want = "NAME       NOTE\na b [2J    é f\nc          -\n"
	if got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}
