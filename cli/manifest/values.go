package manifest

import (
	"fmt"
	"math"

	"go.yaml.in/yaml/v3"
	"k8s.io/apimachinery/pkg/util/validation/field"
)

const (
	// maxExpansion bounds what all aliases together stand for, in bytes.
	maxExpansion = 16 << 20
	// nodeSize is what a value counts for beyond its text.
	nodeSize = 16
	// maxDepth is far beyond that of any object that is read.
	maxDepth = 100
)

var errAliases = fmt.Errorf("its YAML aliases expand to more than %d MiB. Write the values out", maxExpansion>>20)

// An expansion adds up what aliases stand for, without expanding them.
type expansion struct {
	total int
	// sizes has those of the anchors seen so far in one tree.
	sizes map[*yaml.Node]int
}

// add counts the aliases of a tree that was parsed by itself.
func (e *expansion) add(root *yaml.Node) error {
	e.sizes = map[*yaml.Node]int{}
	_, err := e.measure(root)
	return err
}

// measure returns a node's size once expanded.
func (e *expansion) measure(node *yaml.Node) (int, error) {
	if node.Kind == yaml.AliasNode {
		// An anchor with no size yet contains this alias, and so has no end.
		size, known := e.sizes[node.Alias]
		if e.total += size; !known || e.total > maxExpansion {
			return 0, errAliases
		}
		return size, nil
	}
	size := nodeSize + len(node.Value)
	for _, child := range node.Content {
		more, err := e.measure(child)
		if err != nil {
			return 0, err
		}
		size += more
	}
	if node.Anchor != "" {
		e.sizes[node] = size
	}
	return size, nil
}

// value converts a node to what the API server would be sent: maps, slices,
// strings, booleans, int64 and float64.
func value(node *yaml.Node, path *field.Path, depth int) (any, error) {
	if depth > maxDepth {
		return nil, fmt.Errorf("%s: nested more than %d deep", path.Root(), maxDepth)
	}
	switch node.Kind {
	case yaml.AliasNode:
		return value(node.Alias, path, depth)
	case yaml.MappingNode:
		return mapping(node, path, depth)
	case yaml.SequenceNode:
		items := make([]any, len(node.Content))
		for i, child := range node.Content {
			var err error
			if items[i], err = value(child, path.Index(i), depth+1); err != nil {
				return nil, err
			}
		}
		return items, nil
	}
	switch node.ShortTag() {
	case "!!null":
		return nil, nil
	case "!!bool":
		var b bool
		if node.Decode(&b) == nil {
			return b, nil
		}
	case "!!int", "!!float":
		var f float64
		if node.Decode(&f) != nil || math.IsInf(f, 0) || math.IsNaN(f) {
			break
		}
		var n int64
		if f == math.Trunc(f) && math.Abs(f) < math.MaxInt64 && node.Decode(&n) == nil {
			return n, nil
		}
		return f, nil
	}
	return node.Value, nil
}

func mapping(node *yaml.Node, path *field.Path, depth int) (map[string]any, error) {
	fields := map[string]any{}
	var merged []any
	for i := 0; i < len(node.Content); i += 2 {
		key := node.Content[i]
		v, err := value(node.Content[i+1], path.Child(key.Value), depth+1)
		if err != nil {
			return nil, err
		}
		list, isList := v.([]any)
		switch _, twice := fields[key.Value]; {
		case key.ShortTag() == "!!merge" && isList:
			merged = append(merged, list...)
		case key.ShortTag() == "!!merge":
			merged = append(merged, v)
		case twice:
			return nil, givenTwice(path.Child(key.Value))
		default:
			fields[key.Value] = v
		}
	}
	for _, each := range merged {
		more, ok := each.(map[string]any)
		if !ok {
			return nil, fmt.Errorf("%s: only mappings can be merged", path.Child("<<"))
		}
		for key, v := range more {
			if _, set := fields[key]; !set {
				fields[key] = v
			}
		}
	}
	return fields, nil
}

func givenTwice(path *field.Path) error {
	return fmt.Errorf("%s: given twice. Remove one, or put --- between two objects", path)
}

// repeats reports whether a mapping has a key more than once.
func repeats(node *yaml.Node, key string) bool {
	times := 0
	for i := 0; i < len(node.Content); i += 2 {
		if node.Content[i].Value == key {
			times++
		}
	}
	return times > 1
}

// child returns the node under a key of a mapping, or an empty one.
func child(node *yaml.Node, key string) *yaml.Node {
	for i := 0; node.Kind == yaml.MappingNode && i < len(node.Content); i += 2 {
		if node.Content[i].Value == key {
			return resolved(node.Content[i+1])
		}
	}
	for i := 0; node.Kind == yaml.MappingNode && i < len(node.Content); i += 2 {
		if node.Content[i].ShortTag() == "!!merge" {
			return child(resolved(node.Content[i+1]), key)
		}
	}
	return &yaml.Node{}
}

func resolved(node *yaml.Node) *yaml.Node {
	if node.Kind == yaml.AliasNode {
		return node.Alias
	}
	return node
}
