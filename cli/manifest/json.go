package manifest

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"iter"
	"slices"

	"go.yaml.in/yaml/v3"
)

// isJSON reports whether a text is JSON values. JSON is nearly YAML, but may have
// tabs, other escapes and no dividers.
func isJSON(text []byte) bool {
	if len(text) == 0 || text[0] != '{' && text[0] != '[' {
		return false
	}
	for first, err := range jsonValues(text) {
		return err == nil && !bytes.HasPrefix(bytes.TrimSpace(text[len(first):]), []byte("#"))
	}
	return false
}

// jsonValues checks the syntax of each value, and bounds its depth.
func jsonValues(text []byte) iter.Seq2[[]byte, error] {
	return func(yield func([]byte, error) bool) {
		// A decoder would hold several copies of a lone value, which may be the whole input.
		if json.Valid(text) {
			yield(text, nil)
			return
		}
		for decoder := json.NewDecoder(bytes.NewReader(text)); ; {
			var value json.RawMessage
			if err := decoder.Decode(&value); err == io.EOF || !yield(value, err) {
				return
			}
		}
	}
}

func jsonDocuments(text []byte) parsed {
	return func(yield func(document, error) bool) {
		for value, err := range jsonValues(text) {
			if err != nil {
				yield(document{}, fmt.Errorf("not valid JSON: %w", err))
				return
			}
			var items parsed
			if tooLarge(value) {
				value, items = cutJSONItems(value)
			}
			if !yield(parseJSON(value, items)) {
				return
			}
		}
	}
}

// cutJSONItems takes the objects out of an array that is the whole value or is
// under its key "items". The value is valid, so no decoder fails.
func cutJSONItems(value []byte) (rest []byte, items parsed) {
	var member json.RawMessage
	decoder := json.NewDecoder(bytes.NewReader(value))
	token, _ := decoder.Token()
	if token == json.Delim('{') {
		for token, _ = decoder.Token(); token != "items"; token, _ = decoder.Token() {
			if decoder.Decode(&member) != nil || decoder.InputOffset() > maxObject {
				return value, nil
			}
		}
		token, _ = decoder.Token()
	}
	if token != json.Delim('[') {
		return value, nil
	}
	start := decoder.InputOffset()
	for decoder.More() {
		if decoder.Decode(&member) != nil || member[0] != '{' {
			return value, nil
		}
	}
	return slices.Concat(value[:start], value[decoder.InputOffset():]), func(yield func(document, error) bool) {
		decoder := json.NewDecoder(bytes.NewReader(value[start-1:]))
		for _, _ = decoder.Token(); decoder.More(); {
			if decoder.Decode(&member) != nil || !yield(parseJSON(member, nil)) {
				return
			}
		}
	}
}

func parseJSON(value []byte, items parsed) (document, error) {
	if tooLarge(value) {
		return document{}, errObjectTooLarge
	}
	tokens := json.NewDecoder(bytes.NewReader(value))
	tokens.UseNumber()
	node, err := jsonNode(tokens)
	return document{node, items}, err
}

func jsonNode(tokens *json.Decoder) (*yaml.Node, error) {
	token, err := tokens.Token()
	if err != nil {
		return nil, err
	}
	switch token := token.(type) {
	case json.Delim:
		node := &yaml.Node{Kind: yaml.SequenceNode}
		if token == '{' {
			node.Kind = yaml.MappingNode
		}
		for tokens.More() {
			child, err := jsonNode(tokens)
			if err != nil {
				return nil, err
			}
			node.Content = append(node.Content, child)
		}
		_, err := tokens.Token()
		return node, err
	case string:
		return &yaml.Node{Kind: yaml.ScalarNode, Tag: "!!str", Style: yaml.DoubleQuotedStyle, Value: token}, nil
	case nil:
		return &yaml.Node{Kind: yaml.ScalarNode, Tag: "!!null"}, nil
	}
	return &yaml.Node{Kind: yaml.ScalarNode, Value: fmt.Sprint(token)}, nil
}
