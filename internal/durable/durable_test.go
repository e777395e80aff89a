package durable

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
)

func TestReplaceIsWholeOrNothing(t *testing.T) {
	path := filepath.Join(t.TempDir(), "file")
	expect := func(step, want string) {
		t.Helper()
		files, _ := filepath.Glob(path + "*")
		if got, err := os.ReadFile(path); string(got) != want || len(files) != 1 {
			t.Errorf("%s: it holds %q (%v), and there are %q", step, got, err, files)
		}
	}
	if err := errors.Join(os.WriteFile(path+DraftSuffix, []byte("left by a crash"), 0o600), Replace(path, []byte("one"))); err != nil {
		t.Fatal(err)
	}
	expect("over a longer draft", "one")

	if err := os.Mkdir(path+DraftSuffix, 0o700); err != nil {
		t.Fatal(err)
	}
	if Replace(path, []byte("two")) == nil {
		t.Fatal("it succeeded with no way to make a draft")
	}
	_ = os.Remove(path + DraftSuffix) // What is left is counted next.
	expect("after a failure", "one")
}
