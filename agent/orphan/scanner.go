package orphan

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	securejoin "github.com/cyphar/filepath-securejoin"
	coordinationv1 "k8s.io/api/coordination/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sluice-storage/sluice/agent/diskcall"
	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/dataplane"
	"github.com/sluice-storage/sluice/dataplane/folder"
	"github.com/sluice-storage/sluice/internal/lockedmap"
	"github.com/sluice-storage/sluice/internal/watch"
	"github.com/sluice-storage/sluice/internal/workloop"
)

const (
	scanEvery  = time.Minute
	diskWait   = 5 * time.Second
	apiTimeout = 20 * time.Second
	// everything is scanned under this name, which no volume has.
	everything = "*"
)

// ScannerConfig sets up a Scanner.
type ScannerConfig struct {
	Node, Namespace string
	// HostRoot is where the host's / is seen, and DefaultPath is the default backend's folder on the host.
	HostRoot, DefaultPath string
	Plane                 *dataplane.Node
	// Client must not read from a cache.
	Client     client.Client
	Source     watch.Source
	Placements watch.Cache[*api.VolumePlacement]
	Backends   watch.Cache[*api.StorageBackend]
	Log        *slog.Logger
}

// Scanner sees to one node's disks. It takes events at once, and acts on them when it is run.
type Scanner struct {
	ScannerConfig
	reported            watch.Cache[*api.OrphanedImage]
	scans, descriptions *workloop.Loop

	looking, removing, describing diskcall.Queues

	// These have, for each placement and backend, all of it that bears on a scan.
	placementsSeen, backendsSeen lockedmap.Map[string, string]
}

// NewScanner makes no request.
func NewScanner(config ScannerConfig) *Scanner {
	return &Scanner{
		ScannerConfig: config, reported: config.Source.OrphanedImages(config.Node),
		scans: workloop.New(config.Log.With("loop", "orphans")), descriptions: workloop.New(config.Log.With("loop", "descriptions")),
	}
}

// Run works until ctx ends. It does not wait for a disk that hangs.
func (s *Scanner) Run(ctx context.Context) error {
	s.scans.Add(everything)
	// There is one worker, so that a volume is never scanned beside everything.
	go func() {
		s.forgetScans(ctx)
		s.scans.Run(ctx, 1, s.scan)
	}()
	go s.descriptions.Run(ctx, 2, s.describe)
	return s.reported.Run(ctx, func(name string) {
		if o := s.reported.Get(name); o != nil {
			s.scans.Add(o.Status.Volume)
		} else if i := strings.LastIndex(name, "-"); i > 0 {
			s.scans.Add(name[:i])
		}
	})
}

// PlacementChanged never blocks.
func (s *Scanner) PlacementChanged(volume string) {
	s.descriptions.Add(volume)
	var state string
	if p := s.Placements.Get(volume); p != nil {
		state = fmt.Sprint(p.UID, p.RecordMissing(), p.Status.InDoubt, p.Status.Images, len(p.Spec.Replicas))
	}
	if differs(&s.placementsSeen, volume, state) {
		s.scans.Add(volume)
	}
}

// BackendChanged never blocks.
func (s *Scanner) BackendChanged(name string) {
	var state string
	if b := s.Backends.Get(name); b != nil {
		state = fmt.Sprint(b.UID, b.Status.ID, meta.IsStatusConditionTrue(b.Status.Conditions, api.ConditionUsable))
	}
	if differs(&s.backendsSeen, name, state) {
		s.scans.Add(everything)
	}
}

// differs notes a state, which is empty for what is gone.
func differs(seen *lockedmap.Map[string, string], name, state string) bool {
	if state == "" {
		return seen.Delete(name) != ""
	}
	return seen.Put(name, state) != state
}

// scan sees to the images of one volume, or of everything.
func (s *Scanner) scan(ctx context.Context, volume string) (again time.Duration, err error) {
	if !s.Placements.Synced() {
		return 100 * time.Millisecond, nil
	}
	complete := s.reported.Synced()
	wanted := func(place folder.Place) bool { return volume == everything || place.Volume == volume }
	reported := slices.DeleteFunc(s.reported.All(), func(o *api.OrphanedImage) bool { return !wanted(PlaceOf(o)) })
	open := s.Plane.Backends()
	var scanned []string
	for _, b := range open {
		places, unreadable := disk{s, b.Name}.images()
		if unreadable != nil {
			// What was reported stands, since a disk that is away has lost nothing.
			continue
		}
		places = slices.DeleteFunc(places, func(place folder.Place) bool { return !wanted(place) })
		failure := s.tend(ctx, b, places, reported)
		if err = errors.Join(err, failure); failure == nil {
			scanned = append(scanned, b.Name)
		}
	}
	for _, o := range reported {
		if !slices.ContainsFunc(open, func(b dataplane.Backend) bool { return b.Name == o.Status.Backend }) {
			err = errors.Join(err, client.IgnoreNotFound(s.Client.Delete(ctx, o.DeepCopy())))
		}
	}
	switch {
	case volume != everything:
		if err != nil && !errors.Is(err, ErrUnfinished) {
			// That takes back the word that all has been reported, unless it succeeds.
			s.scans.Add(everything)
		}
		return 0, err
	case !complete:
		return time.Second, err
	}
	return scanEvery, errors.Join(err, s.announce(ctx, scanned, open))
}

// tend passes over the images that the cache accounts for, unless they are still reported.
func (s *Scanner) tend(ctx context.Context, b dataplane.Backend, places []folder.Place, reported []*api.OrphanedImage) (err error) {
	site := Site{Backend: b.Name, Node: s.Node, Path: s.onHost(b.Path), Store: disk{s, b.Name}, Live: s.Client, Writer: s.Client}
	due := map[folder.Place]bool{}
	for _, place := range places {
		due[place] = !site.Accounts(s.Placements.Get(place.Volume), place)
	}
	for _, o := range reported {
		if o.Status.Backend == b.Name {
			due[PlaceOf(o)] = true
		}
	}
	for place, isDue := range due {
		if !isDue {
			continue
		}
		ctx, cancel := context.WithTimeout(ctx, apiTimeout)
		err = errors.Join(err, site.Tend(ctx, place))
		cancel()
	}
	return err
}

func (s *Scanner) onHost(path string) string {
	return filepath.Join("/", strings.TrimPrefix(path, filepath.Clean(s.HostRoot)))
}

// forgetScans takes back what an earlier agent has announced. If that fails, the first scan puts it right.
func (s *Scanner) forgetScans(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	lease := &coordinationv1.Lease{ObjectMeta: metav1.ObjectMeta{Namespace: s.Namespace, Name: api.AgentLeaseName(s.Node)}}
	_ = s.Client.Patch(ctx, lease, client.RawPatch(types.MergePatchType, fmt.Appendf(nil, `{"metadata":{"annotations":{%q:null}}}`, api.ScannedAnnotation)))
}

// announce tells `sluice recover` how far the OrphanedImages of this node can be relied on.
func (s *Scanner) announce(ctx context.Context, scanned []string, open []dataplane.Backend) error {
	ctx, cancel := context.WithTimeout(ctx, apiTimeout)
	defer cancel()
	var before coordinationv1.Lease
	if err := s.Client.Get(ctx, client.ObjectKey{Namespace: s.Namespace, Name: api.AgentLeaseName(s.Node)}, &before); err != nil {
		return fmt.Errorf("noting a scan on the agent's Lease: %w", err)
	}
	lease := before.DeepCopy()
	metav1.SetMetaDataAnnotation(&lease.ObjectMeta, api.ScannedAnnotation, strings.Join(scanned, ","))
	if delete(lease.Annotations, api.UnscannedAnnotation); s.defaultAwaited(open) {
		lease.Annotations[api.UnscannedAnnotation] = s.DefaultPath
	}
	if maps.Equal(before.Annotations, lease.Annotations) {
		return nil
	}
	return s.Client.Patch(ctx, lease, client.MergeFrom(&before))
}

// defaultAwaited is true of a disk that has come to a new node, until the controller has made its backend.
func (s *Scanner) defaultAwaited(open []dataplane.Backend) bool {
	awaited, _ := diskcall.Do(&s.looking, s.DefaultPath, diskWait, func() (bool, error) {
		path, err := securejoin.SecureJoin(s.HostRoot, s.DefaultPath)
		if err != nil || slices.ContainsFunc(open, func(b dataplane.Backend) bool { return b.Path == path }) {
			return false, err
		}
		replicas, err := os.ReadDir(filepath.Join(path, folder.Place{}.Path()))
		return len(replicas) > 0, err
	})
	return awaited
}
