package manifest

import (
	"bytes"
	"fmt"
	"iter"

	"go.yaml.in/yaml/v3"
	celconfig "k8s.io/apiserver/pkg/apis/cel"
)

// maxObject is the API server's limit on a request's body. Nothing larger is parsed,
// since a parsed text may take a hundred times its size.
const maxObject = celconfig.MaxRequestSizeBytes

var errObjectTooLarge = fmt.Errorf("it is over %d MiB, which is the most that the API server takes for one object. "+
	"Leave it out, or if it holds many objects, put --- between them or give a List as kubectl get -o yaml or -o json prints it", maxObject>>20)

// tooLarge does not count the white space that kubectl adds to what the API server sent.
func tooLarge(text []byte) bool {
	var size int64
	for _, b := range text {
		if b > ' ' {
			if size++; size > maxObject {
				return true
			}
		}
	}
	return false
}

// parsed documents come one at a time, with aliases not yet expanded. Their reader must stop at an error.
type parsed iter.Seq2[document, error]

// A document is an object or a list. One that is too large is parsed without its items.
type document struct {
	node *yaml.Node
	// items are those that were left out of node, or nil.
	items parsed
}

// documents yields the documents of a text.
func documents(text []byte) parsed {
	return func(yield func(document, error) bool) {
		// Given the whole, the parser would read ahead, and blame one document for the next one's error.
		for linesBefore, part := range splitBefore(text, func(line []byte) bool { return startsWith(line, divider) }) {
			all := yamlDocuments(part, linesBefore)
			if body := bytes.TrimSpace(bytes.TrimPrefix(part, []byte(divider))); isJSON(body) {
				all = jsonDocuments(body)
			}
			for d, err := range all {
				if !yield(d, err) {
					return
				}
			}
		}
	}
}

const divider = "---"

// splitBefore divides a text before each line that starts a part, and yields each part with
// the number of lines before it. Comments and directives at the top go with the first.
func splitBefore(text []byte, starts func(line []byte) bool) iter.Seq2[int, []byte] {
	return func(yield func(int, []byte) bool) {
		start, end, linesBefore, lines, begun := 0, 0, 0, 0, false
		for line := range bytes.Lines(text) {
			if begun && starts(line) {
				if !yield(linesBefore, text[start:end]) {
					return
				}
				start, linesBefore = end, lines
			}
			begun = begun || hasContent(line) && line[0] != '%'
			end, lines = end+len(line), lines+1
		}
		yield(linesBefore, text[start:])
	}
}

func hasContent(line []byte) bool {
	line = bytes.TrimSpace(line)
	return len(line) > 0 && line[0] != '#'
}

// startsWith reports whether a line begins with a word that white space or the end follows.
func startsWith(line []byte, word string) bool {
	rest, found := bytes.CutPrefix(line, []byte(word))
	return found && (len(rest) == 0 || rest[0] <= ' ')
}
