package pods_test

import (
	"bytes"
	"errors"
	"os"
	"testing"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"golang.org/x/sys/unix"
	"google.golang.org/grpc/codes"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	host "github.com/sluice-storage/sluice/csi/hosttest"
)

const podC = "cccccccc-1111-2222-3333-444455556666"

// fill makes the volume ReadOnlyMany, and leaves it with its writer, podA.
func (f *nodeFixture) fill() {
	f.t.Helper()
	f.with(func(v *loopVolume) { v.readOnlyMany = true })
	f.must(f.stage())
	f.expectNothingLeft()
	f.must(f.publish(podA, false))
	if f.fsType != "" {
		f.must(os.WriteFile(f.target(podA)+"/file", []byte("data"), 0o600))
	}
}

// expectHistory counts the attaches and the seals so far.
func (f *nodeFixture) expectHistory(attaches uint64, seals int) {
	f.t.Helper()
	if v := f.state(); v.attachment.ID != attaches || v.seals != seals {
		f.t.Errorf("there were %d attaches and %d seals; want %d and %d", v.attachment.ID, v.seals, attaches, seals)
	}
}

func TestNodeKeepsAWriterAndReadersApart(t *testing.T) {
	eachFilesystem(t, func(t *testing.T, f *nodeFixture) {
		f.capability.AccessMode.Mode = spec.VolumeCapability_AccessMode_MULTI_NODE_READER_ONLY
		f.fill()
		f.refused(f.publish(podB, true), codes.FailedPrecondition, "waiting for pod db on this node")
		f.refused(f.publish(podA, true), codes.AlreadyExists, "readonly=false")
		f.must(f.unpublish(podA))
		f.expectNothingLeft()

		f.must(f.publish(podB, true), f.publish(podC, true), f.publish(podC, true), f.stage())
		f.expectHistory(2, 1)
		f.expectFile(podB, "data")
		if err := os.Remove(f.target(podC) + "/file"); !errors.Is(err, unix.EROFS) {
			t.Errorf("a reader removed a file: got %v, want EROFS", err)
		}
		f.must(f.unpublish(podB))
		f.refused(f.publish(podA, false), codes.FailedPrecondition, "persistentVolumeClaim.readOnly: true")
		f.expectFile(podC, "data")

		f.must(f.unpublish(podC), f.publish(podA, false), os.Remove(f.target(podA)+"/file"), f.unpublish(podA), f.unstage())
		f.expectHistory(3, 2)
		f.expectNothingLeft()
	})
}

func TestNodeSealsAFilesystemThatAnotherNamespaceStillHas(t *testing.T) {
	eachFilesystem(t, func(t *testing.T, f *nodeFixture) {
		f.fill()
		host.Start(t, "", "mount --make-rprivate /")
		f.must(f.unpublish(podA), f.publish(podB, true))
		f.expectHistory(2, 1)
		f.expectFile(podB, "data")
	})
}

func TestNodeReplaysTheJournalOfAWriterThatFailed(t *testing.T) {
	eachFilesystem(t, func(t *testing.T, f *nodeFixture) {
		f.fill()
		f.shutDown()
		f.must(f.unpublish(podA))
		f.expectHistory(1, 0)

		f.capability.GetMount().MountFlags = []string{"no-such-option"}
		f.refused(f.publish(podB, true), codes.Internal, "after its last writer")
		f.expectNothingLeft()
		f.capability.GetMount().MountFlags = []string{"ro", "norecovery"}
		f.must(f.publish(podB, true))
		f.expectHistory(4, 1)
		f.expectFile(podB, "data")
	})
}

func TestNodeMovesReadersOffADeadDevice(t *testing.T) {
	f := newNodeFixture(t, api.FSTypeExt4)
	f.fill()
	f.must(f.unpublish(podA), f.publish(podB, true))
	f.stop()
	f.with(func(v *loopVolume) { v.attached, v.unsealed = false, true })
	f.start()
	f.awaitWarnings(1, "Remounted")
	f.expectHistory(4, 2)
	f.expectFile(podB, "data")
}

func TestNodeSharesARawVolume(t *testing.T) {
	f := newNodeFixture(t, "")
	f.fill()
	data := bytes.Repeat([]byte{7}, 4096)
	f.must(os.WriteFile(f.target(podA), data, 0), f.unpublish(podA), f.publish(podB, true))
	f.expectHistory(2, 1)
	if err := os.WriteFile(f.target(podB), make([]byte, 4096), 0); err == nil {
		t.Error("a reader's device took a write")
	}
	if got := host.Run(t, "head", "-c", "4096", f.target(podB)); got != string(data) {
		t.Errorf("the reader reads %.8q", got)
	}
	f.must(f.unpublish(podB))
	f.expectNothingLeft()
}

func TestNodeSharesOnlyAVolumeThatWasMadeForIt(t *testing.T) {
	f := newNodeFixture(t, api.FSTypeExt4)
	f.capability.AccessMode.Mode = spec.VolumeCapability_AccessMode_MULTI_NODE_READER_ONLY
	f.refused(f.stage(), codes.FailedPrecondition, "not made as ReadOnlyMany")
	f.refused(f.publish(podA, true), codes.FailedPrecondition, "not made as ReadOnlyMany")
	f.expectNothingLeft()
}
