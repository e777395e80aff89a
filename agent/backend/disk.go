package backend

import (
	"errors"
	"fmt"
	"slices"

	"k8s.io/apimachinery/pkg/api/resource"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/dataplane"
	"github.com/sluice-storage/sluice/dataplane/folder"
)

// absence is a folder that is not the backend's, with its own way out.
type absence struct {
	kind          error
	cause, remedy string
}

func (a absence) Error() string { return a.cause }
func (a absence) Unwrap() error { return a.kind }

func absent(err error) bool {
	return errors.Is(err, folder.ErrMissing) || errors.Is(err, folder.ErrInUse)
}

func (r *Reconciler) host() host { return host(r.HostRoot) }

// open serves the backend from its folder, and notes in the status which disk that is on.
func (r *Reconciler) open(b *api.StorageBackend, path string) error {
	spec := dataplane.Backend{Name: b.Name, Path: path, ID: b.Status.ID}
	if err := r.forgetIfRemade(b, spec); err != nil {
		return err
	}
	info, err := r.openOrClaim(b, spec)
	if absent(err) && (spec.ID != "" || r.served(b.Name) != "") {
		info, err = r.changeDisk(b, spec, err)
	}
	if err != nil {
		return err
	}
	holder, err := r.host().mountOf(b.Spec.Disk.Path)
	moved := b.Status.Mount == nil || *b.Status.Mount != holder.Mount
	if spec.ID = info.ID; err == nil && moved {
		// Had the disk just been unmounted, what lies beneath it would go on record as the backend's.
		_, err = r.Store.OpenBackend(spec)
	}
	if err != nil {
		return err
	}
	if was := b.Status.ID; was != "" && was != info.ID {
		b.Status.FormerID, b.Status.Capacity = was, nil
		b.Status.Measured, b.Status.Bandwidth, b.Status.IOPS = nil, nil, 0
	}
	if moved || b.Status.ID != info.ID {
		b.Status.MaxFileSize = nil
	}
	b.Status.ID, b.Status.Mount = info.ID, &holder.Mount
	r.learnMaxFileSize(b)
	return nil
}

// learnMaxFileSize does not fail a backend that serves its replicas. The next check tries again.
func (r *Reconciler) learnMaxFileSize(b *api.StorageBackend) {
	if b.Status.MaxFileSize != nil {
		return
	}
	if size, err := r.Store.MaxFileSize(b.Name); err != nil {
		r.Log.Warn("cannot find the largest file that a backend holds", "backend", b.Name, "error", err)
	} else {
		b.Status.MaxFileSize = resource.NewQuantity(size, resource.BinarySI)
	}
}

// served is the ID under which the data plane has a backend, or is empty.
func (r *Reconciler) served(name string) string {
	for _, b := range r.Store.Backends() {
		if b.Name == name {
			return b.ID
		}
	}
	return ""
}

// forgetIfRemade gives up an absent disk whose backend has been deleted, and made again before that was noticed.
func (r *Reconciler) forgetIfRemade(b *api.StorageBackend, spec dataplane.Backend) error {
	if earlier, known := r.uids.Load(b.Name); known && earlier != b.UID && spec.ID == "" && r.served(b.Name) != "" {
		if _, err := r.Store.OpenBackend(spec); absent(err) {
			if err := r.Store.CloseBackend(b.Name); err != nil {
				return err
			}
		}
	}
	r.uids.Store(b.Name, b.UID)
	return nil
}

// openOrClaim claims no mount point whose disk the node itself expects.
func (r *Reconciler) openOrClaim(b *api.StorageBackend, spec dataplane.Backend) (dataplane.BackendInfo, error) {
	if spec.ID == "" && r.served(b.Name) == "" {
		found, errFolder := folder.Survey(spec.Path)
		holder, errMount := r.host().mountOf(b.Spec.Disk.Path)
		if errFolder == nil && errMount == nil && found.ID == "" {
			if point := r.host().awaitedMount(b.Spec.Disk.Path, holder); point != "" {
				return dataplane.BackendInfo{}, absence{folder.ErrMissing,
					"/etc/fstab has a disk for " + point + ", which is not mounted", "Mount it, or take it out of /etc/fstab."}
			}
		}
	}
	return r.Store.OpenBackend(spec)
}

// changeDisk goes on with a folder that is not the one on record, where it is safe to. Otherwise it says why not.
func (r *Reconciler) changeDisk(b *api.StorageBackend, spec dataplane.Backend, refusal error) (info dataplane.BackendInfo, err error) {
	found, err := folder.Survey(spec.Path)
	if errors.Is(err, folder.ErrMissing) {
		return info, refusal
	} else if err != nil {
		return info, err
	}
	served := r.served(b.Name)
	e, err := r.gather(b, served)
	if err != nil {
		return info, err
	}
	if found.ID != "" {
		if found.Backend != b.Name || found.Node != r.Node || found.ID == spec.ID {
			return info, refusal
		}
		// Otherwise the node has been using this folder, and it is the record that is old.
		returned := found.ID == b.Status.FormerID || served != "" && served != found.ID || e.covered()
		lacking := slices.IndexFunc(b.Status.Reservations, func(held api.Reservation) bool { return !slices.Contains(found.Volumes, held.Volume) })
		if returned && lacking >= 0 {
			return info, absence{folder.ErrInUse,
				"an earlier disk of this backend is back, and lacks replicas that were made since, such as that of " + b.Status.Reservations[lacking].Volume,
				"Put back the disk that it has displaced or hidden, or to go on with this one, delete the backend and make it again."}
		}
		spec.ID = found.ID
		return r.Store.OpenBackend(spec)
	}

	doubt := e.doubt()
	switch {
	case served != "" && served != spec.ID:
		doubt = "the disk that this node last used for it is not there"
	case !found.Empty:
		doubt = "it holds files, and no backend.json to say whose they are"
	}
	if doubt != "" {
		return info, absence{folder.ErrMissing, fmt.Sprintf("%v: %s", folder.ErrMissing, doubt),
			"Mount the disk that was there, or if that is gone for good, delete the backend and make it again."}
	}
	if err := r.Store.CloseBackend(b.Name); err != nil {
		return info, err
	}
	spec.ID = ""
	return r.openOrClaim(b, spec)
}

func (r *Reconciler) gather(b *api.StorageBackend, served string) (e evidence, err error) {
	e = evidence{was: b.Status.Mount, remembered: served != ""}
	if e.holder, err = r.host().mountOf(b.Spec.Disk.Path); err != nil || e.was == nil {
		return e, err
	}
	// A mount point that is gone has nothing mounted on it.
	e.there, _ = r.host().mountOf(e.was.Point)
	_, e.attached = r.host().deviceOf(e.was.UUID)
	return e, nil
}

func (r *Reconciler) announceDisk(b *api.StorageBackend) {
	r.Warn(b, "DiskChanged", fmt.Sprintf("%s on node %s is on another disk than the one on record, and the backend goes on with it. "+
		"Replicas that it lacks are built again, and a volume that has no other copy says DataLost. Nothing on the other disk is erased.",
		b.Spec.Disk.Path, r.Node))
	for _, held := range b.Status.Reservations {
		r.Recheck(held.Volume)
	}
}
