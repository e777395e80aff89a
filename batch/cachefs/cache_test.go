package cachefs

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/sluice-storage/sluice/dataplane/wire"
	"github.com/sluice-storage/sluice/internal/objectstore"
	"github.com/sluice-storage/sluice/internal/testcerts"
)

func TestItIsAFilesystem(t *testing.T) {
	r := newRig(t, DefaultPeerTimeout, ample, ample)
	echo, err := os.ReadFile("/bin/echo")
	check(t, err)
	big := random(1, 3*blockSize+77)
	for key, data := range map[string][]byte{
		"big": big, "empty": nil, "bin/echo": echo, "a/b/ü &+%2F?.txt": []byte("odd"), "../secret": {1}, "../genomes2/secret": {1},
	} {
		r.put(key, data)
	}
	p := r.nodes[0].pod()
	p.expect(`find . -mindepth 1 -printf '%y %m %P\n' | sort`,
		[]byte("d 555 a\nd 555 a/b\nd 555 bin\nf 555 a/b/ü &+%2F?.txt\nf 555 big\nf 555 bin/echo\nf 555 empty\n"))
	p.expect("cat empty a/b/* big", append([]byte("odd"), big...))
	p.expect("stat -c %s big", fmt.Appendln(nil, len(big)))
	r.nodes[1].pod().expect(fmt.Sprintf("dd if=big iflag=direct,skip_bytes skip=%d bs=1M count=1", blockSize-3), big[blockSize-3:])
	p.expect("bin/echo it is mapped", []byte("it is mapped\n"))
	p.expect("setpriv --reuid 1000 --regid 1000 --clear-groups flock -s big cat a/b/*", []byte("odd"))
	p.expectFailure("cat secret", "No such file")
	p.expectFailure("touch new", "Read-only")
	p.expectFailure("echo >> big", "Read-only")
}

func TestAFolderOfSeveralPages(t *testing.T) {
	r := newRig(t, DefaultPeerTimeout, ample)
	folder := filepath.Join(r.home.Dir, "lab/genomes")
	check(t, os.MkdirAll(folder, 0o700))
	var names []byte
	for i := range pageSize + 50 {
		check(t, os.WriteFile(filepath.Join(folder, fmt.Sprintf("f%04d", i)), []byte("x"), 0o600))
		names = fmt.Appendf(names, "f%04d\n", i)
	}
	p := r.nodes[0].pod()
	p.expect("ls", names)
	// These files did not come through S3, so they have no ETag.
	p.expectFailure("cat f0001", "Input/output error")
}

func TestAnEndlessFolderIsRefused(t *testing.T) {
	r := newRig(t, DefaultPeerTimeout, ample)
	var pages atomic.Int64
	page := strings.Repeat("<Contents><Key>lab/genomes/f</Key></Contents>", pageSize)
	endless := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		_, _ = fmt.Fprintf(w, "<ListBucketResult><IsTruncated>true</IsTruncated><NextContinuationToken>%d</NextContinuationToken>%s</ListBucketResult>", pages.Add(1), page)
	}))
	defer endless.Close()
	check(t, r.nodes[0].Set(testID, Spec{Home: bucketAt(endless.URL), Peers: r.peers}))
	for range 2 {
		r.nodes[0].pod().expectFailure("ls", "File too large")
	}
	if pages.Load() != maxChildren/pageSize+1 {
		t.Errorf("%d pages were listed", pages.Load())
	}
}

func TestMountsShareTheNodesRoomForNames(t *testing.T) {
	r := newRig(t, DefaultPeerTimeout, ample)
	r.put("file", []byte("data"))
	n := r.nodes[0]
	first, second := n.pod(), n.pod()
	first.expect("cat file", []byte("data"))
	n.tableRoom.Store(0)
	second.expectFailure("cat file", "Too many open files in system")
	_, err := n.Unmount(first.dir)
	check(t, err)
	second.expect("cat file", []byte("data"))
}

func TestEachByteCrossesTheLinkOnce(t *testing.T) {
	r := newRig(t, DefaultPeerTimeout, ample, ample, ample, 0)
	all := random(1, 6<<20)
	r.put("big", all)
	for i := range 32 {
		small := random(byte(i+2), 32<<10)
		r.put(fmt.Sprintf("small/%02d", i), small)
		all = append(all, small...)
	}
	var programs []*program
	for i := range 12 {
		programs = append(programs, r.nodes[i%len(r.nodes)].pod().start("cat big small/*"))
	}
	for _, p := range programs {
		p.expect(t, all)
	}
	size := int64(len(all))
	t.Logf("the link carried %.3f times the data", float64(r.home.bytes.Load())/float64(size))
	if _, listings, _ := r.home.RequestsAbout("ListObjectsV2"); r.fromHome() != size || r.home.bytes.Load() > size*11/10 || listings != 2 {
		t.Errorf("%d bytes in 2 folders: %d were fetched, the link carried %d, and there were %d listings", size, r.fromHome(), r.home.bytes.Load(), listings)
	}
	for i, n := range r.nodes {
		// The kernel asks again for any page that it has reclaimed, so local reads have no upper bound here.
		if b := n.Bytes(testID); b.FromHome+b.FromPeers != size || b.FromLocal < 2*size || (b.FromHome > 0) != (i < 3) {
			t.Errorf("%s read %d bytes three times, and counts %+v", n.Node, size, b)
		}
	}
}

// Direct reads pass the page cache, so the kernel asks for exactly what the programs do.
func TestEachByteReadIsCountedOnce(t *testing.T) {
	r := newRig(t, DefaultPeerTimeout, ample, ample, 0)
	data := random(1, 6<<20)
	r.put("big", data)
	var programs []*program
	for i := range 3 * len(r.nodes) {
		programs = append(programs, r.nodes[i%len(r.nodes)].pod().start("dd if=big iflag=direct bs=64k status=none"))
	}
	for _, p := range programs {
		p.expect(t, data)
	}
	for _, n := range r.nodes {
		if b, size := n.Bytes(testID), int64(len(data)); b.FromHome+b.FromPeers != size || b.FromLocal != 2*size {
			t.Errorf("%s read %d bytes three times, and counts %+v", n.Node, size, b)
		}
	}
}

func TestAFilesHeadCostsOneBlock(t *testing.T) {
	r := newRig(t, DefaultPeerTimeout, ample)
	data := random(1, 20*blockSize)
	r.put("big", data)
	r.nodes[0].pod().expect("head -c 100 big", data[:100])
	if got := r.fromHome(); got != blockSize {
		t.Errorf("%d bytes came from home", got)
	}
}

func TestAShareKeepsItsSizeAndItsPrimaries(t *testing.T) {
	const share = 4 << 20
	r := newRig(t, DefaultPeerTimeout, share, share)
	data := random(1, 5<<20)
	r.put("big", data)
	for range 2 {
		for _, n := range r.nodes {
			n.pod().expect("cat big", data)
			if _, size := n.stored(); size > share || size < share-2*blockSize {
				t.Errorf("%s stores %d bytes in a share of %d", n.Node, size, share)
			}
		}
		if r.fromHome() > int64(len(data)) {
			t.Errorf("%d bytes came from home", r.fromHome())
		}
		// The second round has only the disks.
		r.home.away.Store(true)
		for _, n := range r.nodes {
			n.restart()
		}
	}

	r.home.away.Store(false)
	r.peers = []Peer{{r.peers[0].Node, r.peers[0].Address, 1 << 20}}
	r.nodes[0].set()
	r.nodes[0].pod().expect("cat big", data)
	if _, size := r.nodes[0].stored(); size > 1<<20 {
		t.Errorf("a share that has shrunk to 1Mi stores %d bytes", size)
	}
}

func TestTheDiskIsReachedThroughTheScheduler(t *testing.T) {
	r := newRig(t, DefaultPeerTimeout, ample)
	n, data := r.nodes[0], random(1, 2*blockSize)
	r.put("big", data)
	n.pod().expect("cat big", data)
	n.blocks.forget(testID)
	n.pod().expect("cat big", data)
	flow := n.known(testID).store.Load().flow
	const listing, block = diskUnit, blockSize + diskUnit
	await(t, "the I/O scheduler has seen each block written and read", func() bool { return flow.Stats().Bytes == listing+4*block })
}

func TestDamagedBlocksAreFetchedAgain(t *testing.T) {
	r := newRig(t, DefaultPeerTimeout, ample)
	n, data := r.nodes[0], random(1, 5*blockSize)
	r.put("big", data)
	n.pod().expect("cat big", data)
	var blocks [][]byte
	files, _ := n.stored()
	files = slices.DeleteFunc(files, func(file string) bool { return filepath.Base(file) == listingOf(rootPath).key() })
	for _, file := range files {
		block, err := os.ReadFile(file)
		check(t, err)
		blocks = append(blocks, block)
	}
	blocks[0][5000] ^= 1
	for i, damaged := range [][]byte{blocks[0], blocks[1][:diskUnit], blocks[4], {}} {
		check(t, os.WriteFile(files[i], damaged, 0o600))
	}
	n.restart()
	n.pod().expect("cat big", data)
	if got := r.fromHome(); got != 4*blockSize {
		t.Errorf("%d bytes were fetched in place of 4 blocks", got)
	}

	check(t, os.RemoveAll(n.folder()))
	n.blocks.forget(testID)
	n.pod().expect("cat big", data)
}

func TestALostPeerCostsARefetch(t *testing.T) {
	for name, lose := range map[string]func(*testNode) (mend func()){
		"stopped": func(n *testNode) func() { n.stop(); return func() { n.start(); n.set() } },
		"silent":  func(n *testNode) func() { n.silent.Store(true); return func() { n.silent.Store(false) } },
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, 2*time.Second, ample, ample, ample)
			data := random(1, 16*blockSize)
			r.put("big", data)
			r.nodes[2].pod().expect("cat big", data)
			its := r.nodes[2].Bytes(testID).FromHome
			before := r.fromHome() - its
			mend := lose(r.nodes[2])
			for _, n := range r.nodes[:2] {
				n.pod().expect("cat big", data)
			}
			if again := r.nodes[0].Bytes(testID).FromHome + r.nodes[1].Bytes(testID).FromHome - before; again != its || its == 0 {
				t.Errorf("the peer had fetched %d bytes, and %d were fetched again", its, again)
			}
			mend()
			await(t, "the peer is back", func() bool { return !slices.ContainsFunc(r.nodes[0].known(testID).contacts(), (*contact).isLost) })
		})
	}
}

func TestAPeerThatWaitsForHomeIsNotLost(t *testing.T) {
	r := newRig(t, 2*time.Second, ample, 0)
	r.put("file", []byte("late"))
	r.home.away.Store(true)
	run := r.waiting(r.nodes[1].pod(), "cat file")
	since := time.Now()
	await(t, "the wait has outlasted the timeout", func() bool { return time.Since(since) > 3*time.Second })
	r.home.away.Store(false)
	run.expect(t, []byte("late"))
	if b := r.nodes[1].Bytes(testID); b.FromHome != 0 {
		t.Errorf("it went home by itself: %+v", b)
	}
}

func TestAChangedFileIsNeverMixed(t *testing.T) {
	old, next := random(1, 12*blockSize), random(2, 12*blockSize)
	for name, change := range map[string]func(*rig){
		"replaced": func(r *rig) { r.put("big", next) },
		// The server checks the old ETag, and sends the new data under it.
		"replaced during a read": func(r *rig) {
			var replace sync.Once
			r.home.after.Store(new(func(answer *http.Response) {
				var from, to int
				if _, err := fmt.Sscanf(answer.Header.Get("Content-Range"), "bytes %d-%d", &from, &to); err == nil {
					replace.Do(func() { r.put("big", next) })
					answer.Body = io.NopCloser(bytes.NewReader(next[from : to+1]))
				}
			}))
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, DefaultPeerTimeout, ample, ample, ample)
			r.put("big", old)
			pods := []pod{r.nodes[0].pod(), r.nodes[1].pod()}
			for _, p := range pods {
				p.expect("head -c 100 big", old[:100])
			}
			r.nodes[2].pod().expect("ls", []byte("big\n"))
			change(r)
			for range 2 {
				for _, p := range pods {
					run := p.start("cat big")
					if run.expectFailure(t, "Stale file handle"); !bytes.HasPrefix(old, run.out.Bytes()) {
						t.Fatal("a pod has read some of each version")
					}
				}
				await(t, "the idle node has been told", func() bool {
					c := r.nodes[2].known(testID)
					l, err := c.list(t.Context(), listingOf(rootPath))
					check(t, err)
					return len(c.stale.Values()) > 0 || hasDigest(next, l.Entries[0].ETag)
				})
				for _, n := range r.nodes {
					n.pod().expect("cat big", next)
				}
			}
		})
	}
}

func TestADeletedFileGoes(t *testing.T) {
	r := newRig(t, DefaultPeerTimeout, ample, 0)
	r.put("file", []byte("gone"))
	r.put("other", nil)
	p := r.nodes[1].pod()
	p.expect("ls", []byte("file\nother\n"))
	check(t, objectstore.NewClient(bucketAt(r.home.Endpoint)).Delete(t.Context(), "genomes/file", ""))
	p.expectFailure("cat file", "Stale file handle")
	r.nodes[1].pod().expectFailure("cat file", "No such file")
}

func TestWhileHomeIsAway(t *testing.T) {
	r := newRig(t, DefaultPeerTimeout, ample, ample)
	warm, cold := random(1, 4*blockSize), random(2, 4*blockSize)
	r.put("warm/file", warm)
	r.put("cold", cold)
	r.put("unlisted/file", nil)
	r.nodes[0].pod().expect("cat warm/file", warm)
	r.home.away.Store(true)

	p := r.nodes[1].pod()
	// dd catches this signal. Nothing is written until the read has ended.
	blocked := r.waiting(p, "exec dd if=cold iflag=direct bs=1M")
	for _, script := range []string{"exec cat cold", "exec dd if=cold iflag=direct bs=4k", "exec ls unlisted", "exec stat unlisted/file"} {
		doomed := p.start(script)
		await(t, script+" waits", func() bool { return waitsInKernel(doomed) })
		check(t, doomed.Process.Signal(syscall.SIGTERM))
		await(t, script+" is released", doomed.hasEnded)
	}
	check(t, blocked.Process.Signal(syscall.SIGUSR1))
	p.expect("ls && cat warm/file", append([]byte("cold\nunlisted\nwarm\n"), warm...))
	p.expectFailure("cat warm/absent", "No such file")

	r.home.away.Store(false)
	blocked.expect(t, cold)
	p.expect("cat cold && ls unlisted", append(cold, "file\n"...))
}

// waitsInKernel reports whether a program waits for a FUSE request, or for the page that one is to fill.
func waitsInKernel(p *program) bool {
	command, _ := os.ReadFile(fmt.Sprintf("/proc/%d/comm", p.Process.Pid))
	place, _ := os.ReadFile(fmt.Sprintf("/proc/%d/wchan", p.Process.Pid))
	return string(command) != "sh\n" && slices.ContainsFunc([]string{"request_wait_answer", "fuse", "wait_bit", "wait_on_page"},
		func(name string) bool { return strings.Contains(string(place), name) })
}

func TestAMountOutlivesItsProcess(t *testing.T) {
	r := newRig(t, DefaultPeerTimeout, ample)
	n, data := r.nodes[0], random(1, 4*blockSize)
	r.put("open", data)
	r.put("changes", data)
	r.put("later/file", []byte("later"))
	p := n.pod()
	p.expect("ls changes", []byte("changes\n"))
	r.home.away.Store(true)
	underWay := r.waiting(p, "cat open")
	n.stop()
	meanwhile := p.start("cat later/file")
	n.start()
	r.home.away.Store(false)
	r.put("changes", data[1:])
	n.set()
	underWay.expect(t, data)
	meanwhile.expect(t, []byte("later"))
	p.expectFailure("cat changes", "Stale file handle")
	n.pod().expect("cat changes", data[1:])
	p.expectFailure("cat changes", "Stale file handle")
}

func TestRestartsFailNoRead(t *testing.T) {
	r := newRig(t, DefaultPeerTimeout, ample)
	n, data := r.nodes[0], random(1, 4*blockSize)
	r.put("file", data)
	p := n.pod()
	var readers []*program
	for range 3 {
		readers = append(readers, p.start("dd if=file iflag=direct bs=512"))
	}
	reading := func() bool { return slices.ContainsFunc(readers, func(p *program) bool { return !p.hasEnded() }) }
	for reading() {
		n.restart()
		await(t, "some more is read", func() bool { return n.Bytes(testID).FromLocal > 0 || !reading() })
	}
	for _, reader := range readers {
		reader.expect(t, data)
	}
}

func TestNothingHangsOrIsLeftBehind(t *testing.T) {
	for name, c := range map[string]struct {
		end     func(*testNode, pod)
		message string
	}{
		"unmounted":   {func(n *testNode, p pod) { _, err := n.Unmount(p.dir); check(p.t, err) }, "not connected"},
		"removed":     {func(n *testNode, _ pod) { check(n.rig, n.Remove(testID)) }, "Input/output error"},
		"keeper lost": {func(n *testNode, _ pod) { n.stop(); n.stopKeeper(); n.startKeeper(); n.start(); n.set() }, "not connected"},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, DefaultPeerTimeout, ample)
			n := r.nodes[0]
			r.put("file", []byte("data"))
			p := n.pod()
			p.expect("ls", []byte("file\n"))
			r.home.away.Store(true)
			run := r.waiting(p, "cat file")
			c.end(n, p)
			run.expectFailure(t, c.message)

			r.home.away.Store(false)
			if name == "keeper lost" {
				check(t, n.Mount(testID, p.dir))
				check(t, n.Mount(testID, p.dir))
				p.expect("cat file", []byte("data"))
			}
			_, err := n.Unmount(p.dir)
			check(t, err)
			if _, err := os.Lstat(p.dir); !os.IsNotExist(err) || len(n.Keeper.Names()) > 0 {
				t.Errorf("the target gives %v, and the keeper holds %v", err, n.Keeper.Names())
			}
		})
	}
}

func TestAPathThatHomeLacksIsAnError(t *testing.T) {
	r := newRig(t, DefaultPeerTimeout, ample, 0)
	r.put("../genomes2/file", nil)
	for _, script := range []string{"ls", "find .", "cat file"} {
		r.nodes[1].pod().expectFailure(script, "No data available")
	}
}

func TestAFolderThatWasMadeEmptyIsEmpty(t *testing.T) {
	r := newRig(t, DefaultPeerTimeout, ample)
	r.home.Put("lab/genomes/", nil)
	r.nodes[0].pod().expect("ls && echo listed", []byte("listed\n"))
}

func TestWrongCredentialsAreAnError(t *testing.T) {
	r := newRig(t, DefaultPeerTimeout, ample, 0)
	wrong := bucketAt(r.home.url)
	wrong.Keys.Secret = "wrong"
	check(t, r.nodes[0].Set(testID, Spec{Home: wrong, Path: "genomes", Peers: r.peers}))
	r.nodes[1].pod().expectFailure("ls", "Permission denied")
}

func TestAPeerStaysInsideTheFolder(t *testing.T) {
	r := newRig(t, DefaultPeerTimeout, ample, 0)
	r.put("../secret", []byte("x"))
	c := r.nodes[1].known(testID)
	for _, bad := range []item{listingOf(".."), listingOf("a/../.."), listingOf("/"), listingOf(""), {path: "a", block: 1, version: version{"e", 1}}} {
		if status, _, err := c.call(c.contacts()[0], http.MethodGet, "item", bad.query()); err != nil || status != http.StatusBadRequest {
			t.Errorf("%+v: %d %v", bad, status, err)
		}
	}

	other := testcerts.NewCA(t)
	if conn, err := (wire.Credentials{Shared: other.Issue(wire.PeerName, r.ca)}).DialProtocol(t.Context(), r.peers[0].Address, protocol); err == nil {
		defer func() { _ = conn.Close() }()
		_, _ = fmt.Fprintf(conn, "GET /%s/ping HTTP/1.0\r\n\r\n", testID)
		if answer, _ := io.ReadAll(conn); len(answer) > 0 {
			t.Errorf("a stranger is told %q", answer)
		}
	}
}
