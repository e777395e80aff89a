// Package manifest reads Sluice's objects from files as people and kubectl write
// them, and defaults and validates them as the API server would. It reads only the
// files that it is given.
package manifest

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/validation/field"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
)

// Objects are those that bear on where volumes go, in the order of the input.
type Objects struct {
	Backends []api.StorageBackend
	Volumes  []api.QoSVolume
	Quotas   []api.QoSQuota
	// Zones has the zone of each Node.
	Zones map[string]string
}

// Read reads files, folders and "-" for stdin. It passes over other kinds of
// object. An error names the file, the document and the field.
func Read(ctx context.Context, paths []string, stdin io.Reader) (Objects, error) {
	files, err := readFiles(paths, stdin)
	if err != nil {
		return Objects{}, err
	}
	r := reader{
		Objects: Objects{Zones: map[string]string{}},
		schemas: map[string]*schema{}, seen: map[identity]sighting{},
	}
	for _, f := range files {
		if err := r.readAll(ctx, documents(f.text), f.name+": document", metav1.TypeMeta{}); err != nil {
			return Objects{}, err
		}
	}
	return r.Objects, nil
}

type reader struct {
	Objects
	aliases expansion
	schemas map[string]*schema
	seen    map[identity]sighting
}

type identity struct{ kind, namespace, name string }

type sighting struct {
	where  string
	digest [sha256.Size]byte
}

// read takes in an object, or a list of them. The items of a typed list may
// leave out the type, which is then the implied one.
func (r *reader) read(ctx context.Context, d document, where string, implied metav1.TypeMeta) error {
	node := resolved(d.node)
	kind := metav1.TypeMeta{APIVersion: child(node, "apiVersion").Value, Kind: child(node, "kind").Value}
	if kind == (metav1.TypeMeta{}) {
		kind = implied
	}
	items := node
	if itemKind, isList := strings.CutSuffix(kind.Kind, "List"); isList && child(node, "items").Kind != 0 {
		items, implied = child(node, "items"), metav1.TypeMeta{APIVersion: kind.APIVersion, Kind: itemKind}
	}
	switch {
	case d.items != nil && (items.Kind != yaml.SequenceNode || len(items.Content) > 0):
		return fmt.Errorf("%s: %w", where, errObjectTooLarge)
	case items != node && repeats(node, "items"):
		return fmt.Errorf("%s: %w", where, givenTwice(field.NewPath("items")))
	case d.items != nil:
		return r.readAll(ctx, d.items, where+", item", implied)
	case items.Kind == yaml.ScalarNode && items.ShortTag() == "!!null":
		return nil
	case items.Kind == yaml.SequenceNode && strings.Count(where, ", item ") < maxDepth:
		for i, item := range items.Content {
			if err := r.read(ctx, document{node: item}, fmt.Sprintf("%s, item %d", where, i+1), implied); err != nil {
				return err
			}
		}
		return nil
	case items != node || kind.Kind == "List":
		return fmt.Errorf("%s: items: must be a list of objects", where)
	}
	if err := r.readObject(ctx, node, where, kind); err != nil {
		if name := child(child(node, "metadata"), "name").Value; name != "" && kind.Kind != "" {
			where += fmt.Sprintf(" (%.63s %.63q)", kind.Kind, name)
		}
		return fmt.Errorf("%s: %w", where, err)
	}
	return nil
}

// readAll takes in a file's documents or a large list's items, each of which is let go before the next is parsed.
func (r *reader) readAll(ctx context.Context, all parsed, label string, implied metav1.TypeMeta) error {
	number := 0
	for d, err := range all {
		number++
		where := fmt.Sprintf("%s %d", label, number)
		if err == nil {
			err = r.aliases.add(d.node)
		}
		if err != nil {
			return fmt.Errorf("%s: %w", where, err)
		}
		if err := r.read(ctx, d, where, implied); err != nil {
			return err
		}
	}
	return nil
}

func (r *reader) readObject(ctx context.Context, node *yaml.Node, where string, kind metav1.TypeMeta) error {
	switch {
	case node.Kind != yaml.MappingNode:
		return errors.New("not a Kubernetes object: it needs apiVersion, kind, metadata and spec")
	case kind.Kind == "":
		return errors.New("kind: Required value")
	case kind.APIVersion == "v1" && child(node, "items").Kind != 0:
		return fmt.Errorf("kind: must be List if there are items, not %.63q", kind.Kind)
	case kind.Kind == "StorageBackend":
		return add(ctx, r, &r.Backends, node, where, kind)
	case kind.Kind == "QoSVolume":
		return add(ctx, r, &r.Volumes, node, where, kind)
	case kind.Kind == "QoSQuota":
		return add(ctx, r, &r.Quotas, node, where, kind)
	case kind.Kind == "Node" && kind.APIVersion == "v1":
		meta := child(node, "metadata")
		r.Zones[child(meta, "name").Value] = child(child(meta, "labels"), corev1.LabelTopologyZone).Value
	case strings.HasPrefix(kind.APIVersion, api.GroupVersion.Group+"/") && !slices.Contains([]string{"VolumePlacement", "CachePlacement", "HomeServer", "Workflow", "OrphanedImage"}, kind.Kind):
		return fmt.Errorf("kind: Sluice has no %.63q. It has QoSVolume, StorageBackend and QoSQuota", kind.Kind)
	}
	// Two objects with no divider between them would pass for the first alone.
	if repeats(node, "kind") {
		return givenTwice(field.NewPath("kind"))
	}
	return nil
}

// add validates an object and appends it to a list, unless it is there already.
func add[T any](ctx context.Context, r *reader, list *[]T, node *yaml.Node, where string, kind metav1.TypeMeta) error {
	if kind.APIVersion != api.GroupVersion.String() {
		return fmt.Errorf("apiVersion: must be %s, not %.63q", api.GroupVersion, kind.APIVersion)
	}
	object, err := mapping(node, nil, 0)
	if err != nil {
		return err
	}
	if r.schemas[kind.Kind] == nil {
		if r.schemas[kind.Kind], err = loadSchema(kind.Kind); err != nil {
			return fmt.Errorf("loading the built-in CRD: %w", err)
		}
	}
	// A status is the cluster's word, and may be a later version's.
	status := object["status"]
	delete(object, "status")
	object["apiVersion"], object["kind"] = kind.APIVersion, kind.Kind
	if err := r.schemas[kind.Kind].admit(ctx, object); err != nil {
		return err
	}
	object["status"] = status

	text, err := json.Marshal(object)
	if err != nil {
		return err
	}
	var typed T
	var meta metav1.PartialObjectMetadata
	if err := errors.Join(json.Unmarshal(text, &typed), json.Unmarshal(text, &meta)); err != nil {
		return err
	}
	id, digest := identity{kind.Kind, meta.Namespace, meta.Name}, sha256.Sum256(text)
	first, again := r.seen[id]
	if !again {
		r.seen[id], *list = sighting{where, digest}, append(*list, typed)
	} else if first.digest != digest {
		return fmt.Errorf("metadata.name: a different object has this name in %s. Rename or remove one", first.where)
	}
	return nil
}
