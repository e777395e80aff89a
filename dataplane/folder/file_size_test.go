package folder

import (
	"errors"
	"os"
	"os/exec"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/sluice-storage/sluice/dataplane/geometry"
)

func TestMaxFileSizeIsTheLastThatAnImageCanHave(t *testing.T) {
	for mkfs, about := range map[string]int64{
		"mkfs.ext4 -b 4096":                   16 << 40,
		"mkfs.ext4 -b 4096 -O inline_data":    16 << 40,
		"mkfs.ext4 -b 4096 -O ^huge_file":     2 << 40,
		"mkfs.ext4 -b 1024 -O ^extent,^64bit": 16 << 30,
		"mkfs.xfs":                            anySize,
	} {
		t.Run(mkfs, func(t *testing.T) {
			must := func(err error) {
				t.Helper()
				if err != nil {
					t.Fatal(err)
				}
			}
			image, b := t.TempDir()+"/image", Backend{Path: t.TempDir()}
			must(errors.Join(os.WriteFile(image, nil, 0o600), os.Truncate(image, 300<<20)))
			for _, command := range [][]string{append(strings.Fields(mkfs), "-q", image), {"mount", "-o", "loop", image, b.Path}} {
				if out, err := exec.Command(command[0], command[1:]...).CombinedOutput(); err != nil {
					t.Fatalf("%v: %v: %s", command, err, out)
				}
			}
			t.Cleanup(func() { must(unix.Unmount(b.Path, unix.MNT_DETACH)) })
			var err error
			b.ID, err = Claim(b.Path, Owner{"backend", "node"}, nil)
			must(err)

			limit, err := b.MaxFileSize()
			if must(err); limit < about-about/100 || limit > about+about/100 {
				t.Fatalf("the largest file has %d bytes", limit)
			}
			largest := min(limit>>20<<20, geometry.MaxVolumeSize)
			_, err = b.Create("fits", largest)
			must(err)
			d, err := b.Open("fits")
			must(err)
			must(errors.Join(d.Write(largest-geometry.BlockSize, make([]byte, geometry.BlockSize)), d.Drain(), d.Close()))
			if _, err = b.Create("too-large", largest+1<<20); largest < geometry.MaxVolumeSize && !errors.Is(err, unix.EFBIG) {
				t.Errorf("a larger image gets %v", err)
			}
		})
	}
}
