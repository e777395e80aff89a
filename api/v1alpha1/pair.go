package v1alpha1

import (
	"encoding/json"
	"fmt"
	"regexp"
	"strings"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
)

// A QoSVolume and the claim of its name are a pair by annotations, which outlast
// a backup, and not by UIDs, which do not. No annotation ever leads to data: only
// a PersistentVolume that is bound to the claim does.
const (
	// OriginAnnotation names the one of a pair that a user made, as KIND/NAME.
	//
	// On a claim it lets the QoSVolume of that name pair with it. On a QoSVolume it
	// says that there has been a claim, so that Sluice makes no empty one in its place.
	OriginAnnotation = "storage.sluice.dev/origin"
	// SavedVolumeAnnotation on a claim holds a SavedVolume, as JSON. Sluice keeps it up to date.
	SavedVolumeAnnotation = "storage.sluice.dev/qosvolume"
)

// BoundAnnotation on a VolumePlacement is the UID of the last PersistentVolume of
// its that was seen bound. Any other is a restored one, whose claim may be yet to come.
const BoundAnnotation = "storage.sluice.dev/bound"

// Origin is the kind of the object of a pair that a user made. Deleting that deletes the other.
type Origin string

// The origins.
const (
	OriginQoSVolume Origin = "QoSVolume"
	OriginClaim     Origin = "PersistentVolumeClaim"
)

// OriginOf is empty for an object that is of no pair, and for a copy under another name.
func OriginOf(object metav1.Object) Origin {
	kind, name, _ := strings.Cut(object.GetAnnotations()[OriginAnnotation], "/")
	if origin := Origin(kind); name == object.GetName() && (origin == OriginQoSVolume || origin == OriginClaim) {
		return origin
	}
	return ""
}

// SetOrigin marks a claim or a QoSVolume, which must have its name, as one of a pair.
// It is enough to make a marked claim: once that is bound, Sluice makes its QoSVolume.
func SetOrigin(object *metav1.ObjectMeta, origin Origin) {
	metav1.SetMetaDataAnnotation(object, OriginAnnotation, string(origin)+"/"+object.Name)
}

// SavedVolume is what a claim carries of its QoSVolume, so that the claim alone
// brings back the pair and its contract.
// +kubebuilder:object:generate=false
type SavedVolume struct {
	Spec        QoSVolumeSpec     `json:"spec"`
	Labels      map[string]string `json:"labels,omitempty"`
	Annotations map[string]string `json:"annotations,omitempty"`
	// StorageClass and AttributesClass are the claim's, whose parameters Spec has taken in.
	StorageClass    string `json:"storageClass,omitempty"`
	AttributesClass string `json:"attributesClass,omitempty"`
}

// SavedVolumeOf returns nil if a claim carries none. Whoever may edit the claim may have written it.
func SavedVolumeOf(claim metav1.Object) (*SavedVolume, error) {
	text := claim.GetAnnotations()[SavedVolumeAnnotation]
	if text == "" {
		return nil, nil
	}
	var quantities struct {
		Spec struct {
			Size      modestQuantity
			Bandwidth map[string]modestQuantity
		}
	}
	var saved SavedVolume
	err := json.Unmarshal([]byte(text), &quantities)
	if err == nil {
		err = json.Unmarshal([]byte(text), &saved)
	}
	if err != nil {
		return nil, fmt.Errorf("the claim's annotation %s cannot be read: %.200v. Remove it to use the class's contract", SavedVolumeAnnotation, err)
	}
	return &saved, nil
}

// modestQuantity refuses a quantity such as 1e-999999999, which takes hours to parse.
type modestQuantity struct{}

var longExponent = regexp.MustCompile(`[eE][-+]?\d{3}`)

func (*modestQuantity) UnmarshalJSON(text []byte) error {
	if longExponent.Match(text) {
		return fmt.Errorf("the quantity %.40s is out of range", text)
	}
	return nil
}
