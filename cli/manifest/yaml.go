package manifest

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"
)

func yamlDocuments(text []byte, linesBefore int) parsed {
	var items parsed
	if tooLarge(text) {
		text, items = cutYAMLItems(text, linesBefore)
	}
	return parseYAML(text, linesBefore, items)
}

func parseYAML(text []byte, linesBefore int, items parsed) parsed {
	return func(yield func(document, error) bool) {
		if tooLarge(text) {
			yield(document{}, errObjectTooLarge)
			return
		}
		for decoder := yaml.NewDecoder(bytes.NewReader(text)); ; {
			var root yaml.Node
			switch err := decoder.Decode(&root); {
			case err == io.EOF:
				return
			case err != nil:
				yield(document{}, syntaxError(err, text, linesBefore))
				return
			case !yield(document{root.Content[0], items}, nil):
				return
			}
		}
	}
}

func syntaxError(err error, text []byte, linesBefore int) error {
	problem, line := strings.TrimPrefix(err.Error(), "yaml: "), 0
	if _, err := fmt.Sscanf(problem, "line %d:", &line); err == nil {
		_, cause, _ := strings.Cut(problem, ":")
		problem = fmt.Sprintf("line %d:%s", linesBefore+line, cause)
	}
	number := 0
	for suspect := range bytes.Lines(text) {
		// The parser may name the line before a fault, or one soon after.
		if number++; number > line+1 {
			break
		} else if slip := slipIn(suspect, text); number >= line-2 && slip != "" {
			problem += fmt.Sprintf(". Line %d %s", linesBefore+number, slip)
			break
		}
	}
	return errors.New("not valid YAML or JSON: " + problem)
}

// slipIn names what pasting or an editor has left in a line, which the parser's words do not.
func slipIn(line, text []byte) string {
	switch content := bytes.TrimLeft(line, " "); {
	case bytes.HasPrefix(content, []byte("```")):
		return "is a Markdown fence: remove it"
	case bytes.HasPrefix(bytes.TrimSpace(content), []byte("//")):
		return "is a comment with //, which neither has: remove it"
	case bytes.ContainsRune(content, '\u00a0'):
		return "has a no-break space: use a plain one"
	case bytes.HasPrefix(content, []byte("\t")) && text[0] != '{':
		return "is indented with a tab: use spaces"
	}
	return ""
}

// cutYAMLItems takes the items out of a list in block style, and leaves the other lines where they were.
func cutYAMLItems(text []byte, linesBefore int) (rest []byte, items parsed) {
	start, end, dash := findYAMLItems(text)
	if dash == "" {
		return text, nil
	}
	newline, block := []byte("\n"), text[start:end]
	linesBefore += bytes.Count(text[:start], newline)
	rest = slices.Concat(text[:start], []byte(" []"), bytes.Repeat(newline, bytes.Count(block, newline)), text[end:])
	return rest, func(yield func(document, error) bool) {
		for lines, item := range splitBefore(block, func(line []byte) bool { return startsWith(line, dash) }) {
			for list, err := range parseYAML(item, linesBefore+lines, nil) {
				if err != nil {
					if strings.Contains(err.Error(), "unknown anchor") {
						err = fmt.Errorf("%w. In a list of over %d MiB no item can use another's anchor: write the values out", err, maxObject>>20)
					}
					yield(document{}, err)
					return
				}
				for _, node := range list.node.Content {
					if !yield(document{node: node}, nil) {
						return
					}
				}
			}
		}
	}
}

// findYAMLItems finds the sequence that is the whole text or is under its key "items".
// Each of its items begins with dash, which includes the indentation and is empty if there are none.
func findYAMLItems(text []byte) (start, end int, dash string) {
	mayBegin := true
	for line := range bytes.Lines(text) {
		indent := len(line) - len(bytes.TrimLeft(line, " "))
		switch {
		case !hasContent(line):
		case dash != "":
			if indent < len(dash) && !startsWith(line, dash) {
				return start, end, dash
			}
		case mayBegin && startsWith(line[indent:], "-"):
			start, dash = end, string(line[:indent+1])
		default:
			mayBegin = startsWith(line, "items:") || startsWith(line, divider)
		}
		end += len(line)
	}
	return start, end, dash
}
