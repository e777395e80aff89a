package recovery

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"

	"github.com/sluice-storage/sluice/agent/orphan"
	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/cli/textual"
	"github.com/sluice-storage/sluice/dataplane/export"
	"github.com/sluice-storage/sluice/dataplane/images"
)

// Membership is what a replica last knew of its place in its volume.
type Membership string

// The memberships.
const (
	Member     Membership = "Member"
	CatchingUp Membership = "CatchingUp"
	Unknown    Membership = "Unknown"
)

// Exported says what an image is of, and what is wrong with it.
type Exported struct {
	Image string `json:"image"`
	// Volume is the name of its VolumePlacement, and Namespace and Name are those of its claim or VolumeSnapshot.
	Volume     string     `json:"volume,omitempty"`
	Snapshot   bool       `json:"snapshot,omitempty"`
	Namespace  string     `json:"namespace,omitempty"`
	Name       string     `json:"name,omitempty"`
	SizeBytes  int64      `json:"sizeBytes"`
	Filesystem string     `json:"filesystem,omitempty"`
	Replica    string     `json:"replica"`
	Epoch      uint64     `json:"epoch"`
	Membership Membership `json:"membership"`
	// InSync are the backends of the last set that it knew.
	InSync []string `json:"inSync,omitempty"`
	// Bad are the first thousand ranges that fail their checksums, and BadBytes counts them all.
	Bad      []export.BadRange `json:"bad,omitempty"`
	BadBytes int64             `json:"badBytes"`
	// Stale is set if the replica's write-ahead log cannot be read, so that flushed writes may be missing.
	Stale bool     `json:"stale,omitempty"`
	Notes []string `json:"notes,omitempty"`
}

// Export is `sluice export`.
func Export(ctx context.Context, folder, image string) (Exported, error) {
	e, err := export.Write(ctx, folder, image)
	switch {
	case errors.Is(err, export.ErrNoReplica):
		return Exported{}, fmt.Errorf("%s is not a replica's folder, which has data.img or head in it. Look under replicas in a backend's folder", folder)
	case errors.Is(err, images.ErrChanged):
		return Exported{}, fmt.Errorf("an agent is changing %s, so no image was made. End the volume's pods, or take a snapshot and export a replica of that", folder)
	case errors.Is(err, fs.ErrExist):
		return Exported{}, fmt.Errorf("%s exists, and is left as it is. Name a new file", image)
	case err != nil:
		return Exported{}, fmt.Errorf("no image was made of %s: %w", folder, err)
	}
	m := e.Memory
	report := Exported{
		Image: image, Volume: e.Volume, SizeBytes: m.Size, Filesystem: e.Filesystem, Replica: m.ID, Epoch: m.Epoch,
		Membership: Unknown, Bad: e.Bad, BadBytes: e.BadBytes, Stale: e.Stale, Notes: e.Notes,
	}
	var set []api.Member
	if d := orphan.Decode(e.Description); d != nil {
		v := volume{survey: &survey{}, description: d}
		report.Volume, report.Snapshot, report.Namespace, report.Name = cmp.Or(e.Volume, d.Volume), v.isSnapshot(), v.name().Namespace, v.name().Name
		if set = d.InSync; d.Contents == api.ContentsFilling && !m.Used {
			report.Notes = append(report.Notes, "it is a copy that was still being filled")
		}
	}
	if len(m.Members) > 0 {
		set = nil
		for _, member := range m.Members {
			set = append(set, api.Member(member))
		}
	}
	for _, member := range set {
		report.InSync, report.Membership = append(report.InSync, member.Backend), CatchingUp
	}
	if slices.ContainsFunc(set, func(member api.Member) bool { return member.ID == m.ID }) {
		report.Membership = Member
	}
	return report, nil
}

// Text lays the report out for people.
func (e Exported) Text() string {
	kind, name := "Claim:", Volume{Namespace: e.Namespace, Name: e.Name}.claim()
	if e.Snapshot {
		kind = "Snapshot:"
	}
	set := strings.Join(e.InSync, ", ")
	standing := "it does not remember whether it was in sync. Of several, take the one with the highest epoch"
	switch {
	case e.Membership == CatchingUp:
		standing = "out of sync or still catching up, so it may be old, or a mix of old and new. In sync were: " + set
	case e.Membership == Member && len(e.InSync) > 1:
		standing = "a member when it was last used. Another may have gone on without it. In sync were: " + set
	case e.Membership == Member:
		standing = "the only member when it was last used"
	}
	text := textual.Table([][]string{
		{"Image:", e.Image}, {"Volume:", e.Volume}, {kind, name}, {"Size:", bytes(e.SizeBytes)},
		{"Filesystem:", e.Filesystem}, {"Epoch:", fmt.Sprint(e.Epoch)}, {"Replica:", standing},
	})
	rows, listed := [][]string{{"OFFSET", "LENGTH", "FAULT"}}, int64(0)
	for _, bad := range e.Bad {
		rows, listed = append(rows, []string{fmt.Sprint(bad.Offset), fmt.Sprint(bad.Length), string(bad.Fault)}), listed+bad.Length
	}
	notes := e.Notes
	if len(e.Bad) > 0 {
		text += "\n" + textual.Table(rows)
	}
	if more := e.BadBytes - listed; more > 0 {
		notes = append(slices.Clone(notes), fmt.Sprintf("%d more bytes are bad", more))
	}
	return text + textual.Notes(notes)
}

// Err is nil if every block of the image is good, and none can be old.
func (e Exported) Err() error {
	if e.BadBytes > 0 {
		return fmt.Errorf("the image is written, but %d bytes of it are bad. Another replica may have them", e.BadBytes)
	}
	if e.Stale {
		return errors.New("the image is written, but may lack flushed writes, as the replica's write-ahead log cannot be read. Another replica may have them")
	}
	return nil
}
