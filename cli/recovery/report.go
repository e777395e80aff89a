package recovery

import (
	"fmt"
	"slices"
	"strings"

	"k8s.io/apimachinery/pkg/api/resource"

	"github.com/sluice-storage/sluice/cli/textual"
)

// State is how a volume stands.
type State string

// The states.
const (
	// Recoverable is brought back by --all.
	Recoverable State = "Recoverable"
	// Recovering is on its way back.
	Recovering State = "Recovering"
	// Recovered is in the cluster, and can be used.
	Recovered State = "Recovered"
	// Waiting needs a member that is away, or a person's word.
	Waiting State = "Waiting"
	// Undecided has replicas that cannot be ordered, or may have been deleted.
	Undecided State = "Undecided"
	// Undescribed has nothing that says whose it is.
	Undescribed State = "Undescribed"
	// NameTaken has the name of another claim or VolumeSnapshot.
	NameTaken State = "NameTaken"
	// Failed has an object that the cluster refuses, or an image that was not erased.
	Failed State = "Failed"
	// Unusable has no replica that can be read.
	Unusable State = "Unusable"
	// Deleted was being erased, or was to go with its pod or its workflow.
	Deleted State = "Deleted"
	// Unfinished is a copy that was never whole.
	Unfinished State = "Unfinished"
	// Leftover is images that no volume uses.
	Leftover State = "Leftover"
	// Erased is images that have been removed.
	Erased State = "Erased"
)

// passedOver is true of what --all leaves as it is, and does not count as a failure.
func (s State) passedOver() bool { return s == Deleted || s == Unfinished || s == Leftover }

// Report is what the disks hold and the cluster does not know, or what has become of that.
type Report struct {
	Volumes []Volume `json:"volumes"`
	// Unscanned says what may hold images that are not listed.
	Unscanned []string `json:"unscanned,omitempty"`
	// Notes say what has been made, or is missing, beside the volumes.
	Notes []string `json:"notes,omitempty"`

	undone error
}

// Err is nil if Run has done all that it was asked.
func (r Report) Err() error { return r.undone }

// Volume is a volume or a snapshot.
type Volume struct {
	// Volume is the name of its VolumePlacement.
	Volume   string `json:"volume"`
	Snapshot bool   `json:"snapshot,omitempty"`
	// Namespace and Name are those of its claim or its VolumeSnapshot.
	Namespace string `json:"namespace,omitempty"`
	Name      string `json:"name,omitempty"`
	SizeBytes int64  `json:"sizeBytes"`
	State     State  `json:"state"`
	// Message gives the cause and the way out.
	Message string  `json:"message,omitempty"`
	Images  []Image `json:"images,omitempty"`
}

// Image is an orphaned image.
type Image struct {
	// Name is that of its OrphanedImage.
	Name        string `json:"name"`
	Backend     string `json:"backend"`
	Node        string `json:"node,omitempty"`
	Path        string `json:"path"`
	Epoch       int64  `json:"epoch"`
	StoredBytes int64  `json:"storedBytes,omitempty"`
	Role        Role   `json:"role"`
	Fault       string `json:"fault,omitempty"`
}

// Role is what an image is to its volume.
type Role string

// The roles.
const (
	InSync   Role = "InSync"
	Later    Role = "Later"
	Stale    Role = "Stale"
	Fork     Role = "Fork"
	SetAside Role = "SetAside"
	Faulty   Role = "Faulty"
)

func (v Volume) claim() string {
	if v.Name == "" {
		return ""
	}
	return v.Namespace + "/" + v.Name
}

func bytes(n int64) string {
	if n == 0 {
		return ""
	}
	const unit = 1 << 20
	return resource.NewQuantity((n+unit-1)/unit*unit, resource.BinarySI).String()
}

// Text lays the report out for people.
func (r Report) Text() string {
	notes := textual.Notes(slices.Concat(r.Notes, r.Unscanned))
	if len(r.Volumes) == 0 {
		return "The cluster knows all that was found on its backends.\n" + notes
	}
	volumes := [][]string{{"VOLUME", "KIND", "NAME", "SIZE", "STATE"}}
	images := [][]string{{"IMAGE", "BACKEND", "EPOCH", "STORED", "ROLE"}}
	var messages strings.Builder
	for _, v := range r.Volumes {
		kind := "volume"
		if v.Snapshot {
			kind = "snapshot"
		}
		volumes = append(volumes, []string{v.Volume, kind, v.claim(), bytes(v.SizeBytes), string(v.State)})
		if v.Message != "" {
			fmt.Fprintf(&messages, "\n%s: %s.\n", textual.Plain(v.Volume), textual.Plain(v.Message))
		}
		for _, i := range v.Images {
			images = append(images, []string{i.Name, i.Backend, fmt.Sprint(i.Epoch), bytes(i.StoredBytes), string(i.Role)})
		}
	}
	text := textual.Table(volumes)
	if len(images) > 1 {
		text += "\n" + textual.Table(images)
	}
	return text + messages.String() + notes
}
