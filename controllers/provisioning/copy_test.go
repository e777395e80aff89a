package provisioning

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/internal/apitest"
)

// takePoints plays the part of the volumes' holders, until the test ends.
func (r controllerRig) takePoints(t *testing.T) {
	apitest.Background(t, func(ctx context.Context) error {
		for ; ctx.Err() == nil; time.Sleep(50 * time.Millisecond) {
			var all api.VolumePlacementList
			_ = r.server.List(ctx, &all)
			for _, p := range all.Items {
				for _, asked := range p.Spec.Cuts {
					if !slices.ContainsFunc(p.Status.Cuts, func(c api.Cut) bool { return c.UID == asked.UID }) {
						p.Status.Cuts = append(p.Status.Cuts, api.Cut{
							UID: asked.UID, ID: "1", Time: metav1.Now(), Size: p.Spec.Size.Value(), Contents: api.ContentsInUse, Members: p.Status.InSync,
						})
						_ = r.server.Status().Update(ctx, &p)
					}
				}
			}
		}
		return nil
	})
}

// hydrate waits for a copy to have its snapshot point, and then reports how far it has come. With nil it is whole.
func (r controllerRig) hydrate(t *testing.T, id string, progress *api.Fill) *api.VolumePlacement {
	t.Helper()
	var p api.VolumePlacement
	apitest.Await(t, "the snapshot point for "+id, func() error {
		p = api.VolumePlacement{}
		if err := r.server.Get(t.Context(), client.ObjectKey{Name: id}, &p); err != nil {
			return err
		}
		if p.Spec.Source.Cut == nil || !p.DeletionTimestamp.IsZero() {
			return fmt.Errorf("its status is %+v", p.Status)
		}
		if p.Status.Fill = progress; progress == nil {
			p.Status.Contents = api.ContentsInUse
		}
		return r.server.Status().Update(t.Context(), &p)
	})
	return &p
}

func (r controllerRig) awaitGone(t *testing.T, id string) {
	t.Helper()
	apitest.Await(t, id+" to go", func() error {
		if err := r.server.Get(t.Context(), client.ObjectKey{Name: id}, &api.VolumePlacement{}); err != nil {
			return client.IgnoreNotFound(err)
		}
		return errors.New("it is there")
	})
}

func (r controllerRig) snapshot(t *testing.T, name, source string) (*csi.Snapshot, error) {
	response, err := r.CreateSnapshot(t.Context(), &csi.CreateSnapshotRequest{Name: name, SourceVolumeId: source})
	return response.GetSnapshot(), err
}

func restoreRequest(name, snapshot string, size int64) *csi.CreateVolumeRequest {
	req := createRequest(name, size)
	req.VolumeContentSource = &csi.VolumeContentSource{Type: &csi.VolumeContentSource_Snapshot{Snapshot: &csi.VolumeContentSource_SnapshotSource{SnapshotId: snapshot}}}
	return req
}

func cloneRequest(name, volume string, size int64) *csi.CreateVolumeRequest {
	req := createRequest(name, size)
	req.VolumeContentSource = &csi.VolumeContentSource{Type: &csi.VolumeContentSource_Volume{Volume: &csi.VolumeContentSource_VolumeSource{VolumeId: volume}}}
	return req
}

// begin makes one call to CreateVolume, and returns a wait for its end.
func (r controllerRig) begin(ctx context.Context, req *csi.CreateVolumeRequest) func() error {
	ended := make(chan error, 1)
	go func() {
		_, err := r.CreateVolume(ctx, req)
		ended <- err
	}()
	return func() error { return <-ended }
}

func (r controllerRig) snapshots(t *testing.T) {
	r.takePoints(t)
	req := createRequest("orders", 400<<20)
	req.Parameters = map[string]string{"fsType": "xfs", "iops.limit": "100", "replicas.min": "1"}
	r.create(t, req)
	taken, err := r.snapshot(t, "orders", "orders")
	apitest.Must(t, err)
	id := taken.SnapshotId
	if taken.ReadyToUse || taken.SizeBytes != 400<<20 || id == "orders" {
		t.Errorf("before its copy the snapshot is %v", taken)
	}
	if contract := r.hydrate(t, id, nil).Spec.Contract; contract.Replicas.Min != 1 || contract.IOPS.Limit != 0 {
		t.Errorf("its contract is %+v", contract)
	}
	_, err = r.snapshot(t, "orders", "first")
	wantCode(t, err, codes.AlreadyExists, "not a snapshot of first")
	_, err = r.CreateSnapshot(t.Context(), &csi.CreateSnapshotRequest{Name: "x", SourceVolumeId: "first", Parameters: map[string]string{"replicas.min": "1"}})
	wantCode(t, err, codes.InvalidArgument, "takes none")

	// Neither kind of ID stands for the other.
	_, err = r.snapshot(t, "of a snapshot", id)
	wantCode(t, err, codes.NotFound, "no volume")
	wantCode(t, r.begin(t.Context(), cloneRequest("x", id, 1<<30))(), codes.NotFound, "no volume")
	wantCode(t, r.begin(t.Context(), restoreRequest("x", "orders", 1<<30))(), codes.NotFound, "no snapshot")
	_, err = r.ControllerExpandVolume(t.Context(), &csi.ControllerExpandVolumeRequest{VolumeId: id, CapacityRange: &csi.CapacityRange{RequiredBytes: 1 << 30}})
	wantCode(t, err, codes.NotFound, "no volume")
	_, err = r.DeleteSnapshot(t.Context(), &csi.DeleteSnapshotRequest{SnapshotId: "first"})
	apitest.Must(t, err)
	r.create(t, createRequest("first", 1<<20))
	for _, volume := range []string{id, "orders"} {
		_, err = r.DeleteVolume(t.Context(), &csi.DeleteVolumeRequest{VolumeId: volume})
		apitest.Must(t, err)
	}
	r.awaitGone(t, "orders")
	if again, err := r.snapshot(t, "orders", "orders"); err != nil || !again.ReadyToUse || !again.CreationTime.AsTime().Equal(taken.CreationTime.AsTime()) {
		t.Errorf("without its volume the snapshot is %v, %v", again, err)
	}

	wantCode(t, r.begin(t.Context(), restoreRequest("x", id, 399<<20))(), codes.OutOfRange, "has 400Mi, which does not fit in 399Mi")
	raw := restoreRequest("x", id, 1<<30)
	raw.VolumeCapabilities = asDevice()
	wantCode(t, r.begin(t.Context(), raw)(), codes.InvalidArgument, "volumeMode Filesystem")
	restore := restoreRequest("restored", id, 1<<30)
	restore.VolumeCapabilities = mountedAs("ext4", csi.VolumeCapability_AccessMode_MULTI_NODE_READER_ONLY)
	wait := r.begin(t.Context(), restore)
	r.hydrate(t, "restored", nil)
	apitest.Must(t, wait())
	_, err = r.DeleteSnapshot(t.Context(), &csi.DeleteSnapshotRequest{SnapshotId: id})
	apitest.Must(t, err)
	r.awaitGone(t, id)
	if spec := r.create(t, restore).Spec; spec.FSType != api.FSTypeXFS || !spec.ReadOnlyMany || spec.Source.Awaited || spec.Contract.Replicas.Min != 2 {
		t.Errorf("the restore has %+v", spec)
	}
	wantCode(t, r.begin(t.Context(), createRequest("restored", 1<<30))(), codes.AlreadyExists, "restored")
}

func (r controllerRig) failedCopies(t *testing.T) {
	r.takePoints(t)
	r.create(t, createRequest("bulky", 60<<30))
	for range 2 {
		_, err := r.snapshot(t, "snapshot-bulky", "bulky")
		wantCode(t, err, codes.FailedPrecondition, "cannot reserve 60Gi")
	}
	r.awaitGone(t, "snapshot-bulky")
	_, err := r.DeleteVolume(t.Context(), &csi.DeleteVolumeRequest{VolumeId: "bulky"})
	apitest.Must(t, err)
	r.awaitGone(t, "bulky")

	gone := &api.Fill{Lost: true, Obstacle: "its disks are gone"}
	_, err = r.snapshot(t, "snapshot-lost", "first")
	apitest.Must(t, err)
	r.hydrate(t, "snapshot-lost", gone)
	for range 2 {
		_, err = r.snapshot(t, "snapshot-lost", "first")
		wantCode(t, err, codes.DataLoss, gone.Obstacle)
	}
	wantCode(t, r.begin(t.Context(), restoreRequest("x", "snapshot-lost", 1<<30))(), codes.DataLoss, gone.Obstacle)

	clone := cloneRequest("clone", "first", 0)
	wait := r.begin(t.Context(), clone)
	first := r.hydrate(t, "clone", gone)
	wantCode(t, wait(), codes.Aborted, "begun again")
	r.awaitGone(t, "clone")

	wait = r.begin(t.Context(), clone)
	r.hydrate(t, "clone", &api.Fill{Offset: 1 << 20})
	// A caller whose deadline is near is told what it waits for, and the other waits on.
	// The service answers this long before a deadline.
	const replyTime = 5 * time.Second
	ctx, cancel := context.WithTimeout(t.Context(), replyTime)
	defer cancel()
	wantCode(t, r.begin(ctx, clone)(), codes.DeadlineExceeded, "clone")
	r.hydrate(t, "clone", nil)
	apitest.Must(t, wait())
	if second := r.create(t, clone); second.UID == first.UID || second.Spec.Size.String() != "8Mi" {
		t.Errorf("the second clone is %+v", second)
	}
}

func (r controllerRig) listing(t *testing.T) {
	r.takePoints(t)
	r.create(t, createRequest("listed", 1<<20))
	want := []string{"snapshot-a", "snapshot-b", "snapshot-c"}
	for _, name := range want {
		_, err := r.snapshot(t, name, "listed")
		apitest.Must(t, err)
	}
	var got []string
	for req := (&csi.ListSnapshotsRequest{SourceVolumeId: "listed", MaxEntries: 2}); len(got) == 0 || req.StartingToken != ""; {
		page, err := r.ListSnapshots(t.Context(), req)
		if n := len(page.GetEntries()); n == 0 || n > 2 {
			t.Fatalf("got %v, %v", page, err)
		}
		for _, entry := range page.Entries {
			got = append(got, entry.Snapshot.SnapshotId)
			_, err = r.DeleteSnapshot(t.Context(), &csi.DeleteSnapshotRequest{SnapshotId: entry.Snapshot.SnapshotId})
			apitest.Must(t, err)
		}
		req.StartingToken = page.NextToken
	}
	if !slices.Equal(got, want) {
		t.Errorf("listed %v", got)
	}
	_, err := r.ListSnapshots(t.Context(), &csi.ListSnapshotsRequest{StartingToken: "2"})
	wantCode(t, err, codes.Aborted, "not a token")
}

func (r controllerRig) growth(t *testing.T) {
	p := r.create(t, createRequest("growing", 8<<20))
	for _, c := range []struct {
		required, limit int64
		code            codes.Code
		words, want     string
	}{
		{100e6, 0, codes.OK, "", "96Mi"},
		{1 << 40, 0, codes.OutOfRange, "1Ti", "96Mi"},
		{1 << 20, 0, codes.OK, "", "96Mi"},
		{1 << 20, 1 << 20, codes.OutOfRange, "cannot shrink", "96Mi"},
		{1 << 50, 0, codes.OutOfRange, "16Ti", "96Mi"},
		{1 << 30, 0, codes.OK, "", "1Gi"},
	} {
		response, err := r.ControllerExpandVolume(t.Context(), &csi.ControllerExpandVolumeRequest{
			VolumeId: p.Name, CapacityRange: &csi.CapacityRange{RequiredBytes: c.required, LimitBytes: c.limit},
		})
		wantCode(t, err, c.code, c.words)
		var now api.VolumePlacement
		apitest.Must(t, r.server.Get(t.Context(), client.ObjectKeyFromObject(p), &now))
		if now.Spec.Size.String() != c.want || now.Spec.RequestedSize != nil || err == nil && response.CapacityBytes != now.Spec.Size.Value() {
			t.Errorf("%+v gives %v; it has %v, and %v is asked for", c, response, &now.Spec.Size, now.Spec.RequestedSize)
		}
	}
}

// capacity holds GetCapacity to what CreateVolume then does.
func (r controllerRig) capacity(t *testing.T) {
	largest := func(parameters map[string]string) int64 {
		response, err := r.GetCapacity(t.Context(), &csi.GetCapacityRequest{Parameters: parameters})
		apitest.Must(t, err)
		return response.MaximumVolumeSize.Value
	}
	if got := largest(map[string]string{"replicas.min": "3"}); got != 0 {
		t.Errorf("two nodes offer %d bytes in three replicas", got)
	}
	if largest(map[string]string{"replicas.mni": "3"}) == 0 {
		t.Error("a misspelt class would never reach CreateVolume")
	}
	size := largest(nil)
	wantCode(t, r.begin(t.Context(), createRequest("too-much", size+1))(), codes.ResourceExhausted, "cannot reserve")
	apitest.Must(t, r.begin(t.Context(), createRequest("all", size))())
	if got := largest(nil); got != 0 {
		t.Errorf("%d bytes are left after %d", got, size)
	}
	for _, id := range []string{"too-much", "all"} {
		_, err := r.DeleteVolume(t.Context(), &csi.DeleteVolumeRequest{VolumeId: id})
		apitest.Must(t, err)
		r.awaitGone(t, id)
	}
}

func (r controllerRig) health(t *testing.T) {
	p := r.create(t, createRequest("ailing", 1<<20))
	await := func(want ...csi.VolumeHealthErrorType) {
		apitest.Await(t, fmt.Sprint("the health to be ", want), func() error {
			response, err := r.ControllerGetVolumeHealth(t.Context(), &csi.ControllerGetVolumeHealthRequest{VolumeId: p.Name})
			if err == nil && !slices.EqualFunc(response.VolumeHealth.HealthStatuses, want,
				func(got *csi.VolumeHealth_VolumeHealthEntry, want csi.VolumeHealthErrorType) bool {
					return got.Status == want
				}) {
				return fmt.Errorf("it is %v", response)
			}
			return err
		})
	}
	await()
	apitest.Await(t, "a replica to leave", func() error {
		apitest.Must(t, r.server.Get(t.Context(), client.ObjectKeyFromObject(p), p))
		p.Status.Epoch, p.Status.InSync = 1, p.Status.InSync[:1]
		return r.server.Status().Update(t.Context(), p)
	})
	await(csi.VolumeHealthErrorType_DEGRADED)
}
