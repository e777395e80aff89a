package manifest

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"iter"
	"strings"

	"go.yaml.in/yaml/v3"
)

// documents yields the documents of a text, with aliases not yet expanded. It
// ends after an error.
func documents(text []byte) iter.Seq2[*yaml.Node, error] {
	return func(yield func(*yaml.Node, error) bool) {
		for linesBefore, part := range parts(text) {
			next := yamlDocuments(part, linesBefore)
			if body := bytes.TrimSpace(bytes.TrimPrefix(part, divider)); isJSON(body) {
				next = jsonDocuments(body)
			}
			for node, err := next(); err != io.EOF; node, err = next() {
				if !yield(node, err) || err != nil {
					return
				}
			}
		}
	}
}

var divider = []byte("---")

// parts cuts a text before each divider, and yields each part with the number of
// lines before it. Given the whole, the parser would read ahead, and blame one
// document for the next one's error.
func parts(text []byte) iter.Seq2[int, []byte] {
	return func(yield func(int, []byte) bool) {
		start, end, linesBefore, lines, begun := 0, 0, 0, 0, false
		for line := range bytes.Lines(text) {
			rest, divides := bytes.CutPrefix(line, divider)
			if divides && begun && (len(rest) == 0 || rest[0] <= ' ') {
				if !yield(linesBefore, text[start:end]) {
					return
				}
				start, linesBefore = end, lines
			}
			content := bytes.TrimSpace(line)
			begun = begun || len(content) > 0 && content[0] != '#' && content[0] != '%'
			end, lines = end+len(line), lines+1
		}
		yield(linesBefore, text[start:])
	}
}

// isJSON reports whether a text is JSON values. JSON is nearly YAML, but may have
// tabs, other escapes and no dividers.
func isJSON(text []byte) bool {
	if len(text) == 0 || text[0] != '{' && text[0] != '[' {
		return false
	}
	decoder := json.NewDecoder(bytes.NewReader(text))
	return decoder.Decode(new(json.RawMessage)) == nil && !bytes.HasPrefix(bytes.TrimSpace(text[decoder.InputOffset():]), []byte("#"))
}

func yamlDocuments(text []byte, linesBefore int) func() (*yaml.Node, error) {
	decoder := yaml.NewDecoder(bytes.NewReader(text))
	return func() (*yaml.Node, error) {
		var document yaml.Node
		switch err := decoder.Decode(&document); err {
		case nil:
			return document.Content[0], nil
		case io.EOF:
			return nil, err
		default:
			problem, line := strings.TrimPrefix(err.Error(), "yaml: "), 0
			if _, err := fmt.Sscanf(problem, "line %d:", &line); err == nil {
				_, cause, _ := strings.Cut(problem, ":")
				problem = fmt.Sprintf("line %d:%s", linesBefore+line, cause)
			}
			return nil, errors.New("not valid YAML or JSON: " + problem)
		}
	}
}

func jsonDocuments(text []byte) func() (*yaml.Node, error) {
	decoder := json.NewDecoder(bytes.NewReader(text))
	return func() (*yaml.Node, error) {
		// This checks the syntax and bounds the depth.
		var raw json.RawMessage
		switch err := decoder.Decode(&raw); {
		case err == io.EOF:
			return nil, err
		case err != nil:
			return nil, fmt.Errorf("not valid JSON: %w", err)
		}
		tokens := json.NewDecoder(bytes.NewReader(raw))
		tokens.UseNumber()
		return jsonNode(tokens)
	}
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
