package manifest

import (
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"
)

const (
	volume = `apiVersion: storage.sluice.dev/v1alpha1
kind: QoSVolume
metadata: {name: db}
spec:
  size: 1Gi
  availability: 99.99
`
	volumeJSON = `{"apiVersion": "storage.sluice.dev\/v1alpha1", "kind": "QoSVolume", "metadata": {"name": "db"},` +
		"\n\t" + `"spec": {"size": "1Gi", "availability": 9.999e1, "weight": 100.0, "latency": null}}`
	backend = `apiVersion: storage.sluice.dev/v1alpha1
kind: StorageBackend
metadata: {name: ssd}
spec:
  disk: {node: node-1, path: /mnt/ssd}
`
)

func read(t testing.TB, text string) (Objects, error) {
	return Read(t.Context(), []string{"-"}, strings.NewReader(text))
}

func utf16(order unicode.Endianness, mark unicode.BOMPolicy) string {
	text, _ := unicode.UTF16(order, mark).NewEncoder().String(volume)
	return text
}

func TestEveryFormGivesTheSameVolume(t *testing.T) {
	want, err := read(t, volume)
	if err != nil {
		t.Fatal(err)
	}
	if v := want.Volumes[0]; v.Namespace != "default" || v.Spec.Replicas.Min != 2 || v.Spec.Availability != 99.99 {
		t.Fatalf("not read or defaulted: %+v", v)
	}
	for name, text := range map[string]string{
		"CRLF":                 strings.ReplaceAll("---\n"+volume+"---\n", "\n", "\r\n"),
		"byte-order mark":      "\ufeff" + volume,
		"joined files":         "\ufeff---\n\ufeff" + volume,
		"UTF-16LE":             utf16(unicode.LittleEndian, unicode.UseBOM),
		"UTF-16BE":             utf16(unicode.BigEndian, unicode.UseBOM),
		"Sluice's other kinds": "{apiVersion: storage.sluice.dev/v1alpha1, kind: OrphanedImage}\n---\n" + volume,
		"empty documents":      "---\n# nothing\n---\n" + volume + "---\n\n---\n",
		"other kinds":          "{apiVersion: v1, kind: Pod, spec: {anything: 1}}\n---\n" + volume,
		"given twice":          volume + "---\n" + volume,
		"a later status":       volume + "status: {unheardOf: true}\n",
		"a merge":              strings.Replace(volume, "  size: 1Gi", "  <<: {size: 1Gi, availability: 9}", 1),
		"JSON":                 volumeJSON,
		"a stream of JSON":     `{"apiVersion": "v1", "kind": "Pod"}` + volumeJSON,
		"a List":               "apiVersion: v1\nitems:\n- " + strings.ReplaceAll(volume, "\n", "\n  ") + "\nkind: List\nmetadata: {resourceVersion: ''}\n",
		"a typed list":         "{apiVersion: storage.sluice.dev/v1alpha1, kind: QoSVolumeList, items: [{metadata: {name: db}, spec: {size: 1Gi, availability: 99.99}}]}",
	} {
		if got, err := read(t, text); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %+v, %v", name, got, err)
		}
	}
}

func TestErrorsNameTheDocumentAndTheField(t *testing.T) {
	bomb := "kind: ConfigMap\na0: &a0 [x, x, x, x, x, x, x, x, x]\n"
	for i := range 30 {
		bomb += fmt.Sprintf("a%d: &a%d [%s]\n", i+1, i+1, strings.Repeat(fmt.Sprintf("*a%d,", i), 9))
	}
	edit := func(old, with string) string { return strings.Replace(volume, old, with, 1) }
	for _, c := range []struct{ text, want string }{
		{backend + "---\n" + volume + "  latency: {percentil: 9}", `standard input: document 2 (QoSVolume "db"): spec.latency.percentil: unknown field. The fields there are percentile, within`},
		{backend + "  latency: [{percentile: 9, withn: 1ms}]", "spec.latency[0].withn: unknown field. The fields there are percentile, within"},
		{edit("name: db", "name: db, lables: {}"), "metadata.lables: unknown field"},
		{edit("99.99", "100"), "spec.availability: Invalid value: 100: should be less than 100"},
		{edit("99.99", ".nan"), "spec.availability: Invalid value"},
		{edit("99.99", "99,99"), "spec.availability: Invalid value"},
		{backend + "  latency: [{percentile: 90, within: 2ms}, {percentile: 99, within: 1ms}]", "spec.latency: Invalid value"},
		{volume + "  latency: {percentile: 9, within: 20}", "spec.latency.within: Invalid value"},
		{volume + "  replicas: {min: 3, max: 2}", "spec.replicas.min"},
		{edit("1Gi", "1GB"), "spec.size: Invalid value"},
		{edit("1Gi", "1e999999999"), "spec.size: Invalid value: is out of range"},
		{edit("  size: 1Gi\n", ""), "spec.size: Required"},
		{volume + "  size: 2Gi", "spec.size: given twice"},
		{"apiVersion: v1\nkind: Pod\n" + volume, "kind: given twice"},
		{edit("{name: db}", "{}"), "metadata.name: Required"},
		{edit("QoSVolume", "QosVolume"), `kind: Sluice has no "QosVolume"`},
		{edit("v1alpha1", "v1"), "apiVersion: must be storage.sluice.dev/v1alpha1"},
		{edit("kind:", "knd:"), "document 1: kind: Required"},
		{volume + "---\n" + edit("1Gi", "2Gi"), "a different object has this name in standard input: document 1"},
		{"kind: List\nitems:\n- {kind: Pod}\n- 7", "document 1, item 2: not a Kubernetes object"},
		{"kind: List\nitem: []", "items: must be a list"},
		{volume + "---\n\tkind: x", "document 2: not valid YAML or JSON: line 8"},
		{volumeJSON + "{", "document 2: not valid JSON"},
		{volume + "# caf\xe9", "line 7 is not text in UTF-8 or UTF-16"},
		{utf16(unicode.LittleEndian, unicode.IgnoreBOM), "line 1 is not text in UTF-8 or UTF-16 with a byte-order mark. Save the file as UTF-8"},
		{"kind: List\nitems: []\nkind: List\nitems: [7]", "items: given twice. Remove one, or put ---"},
		{"apiVersion: v1\nkind: list\nitems: []", `kind: must be List if there are items, not "list"`},
		{"```yaml\n" + volume + "```", "Line 1 is a Markdown fence"},
		{edit("  size", "\tsize"), "Line 5 is indented with a tab"},
		{edit("kind: ", "kind:\u00a0"), "Line 2 has a no-break space"},
		{strings.Replace(volumeJSON, "{", "{\n// a note\n", 1), "Line 2 is a comment with //"},
		{"// a note\n{\n\"kind\": \"List\"}", "Line 1 is a comment with //"},
		{bomb, "document 1: its YAML aliases expand"},
		{"&a [*a]", "its YAML aliases expand"},
	} {
		if _, err := read(t, c.text); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("got %v, want %s", err, c.want)
		}
	}
}

type endless struct{}

func (endless) Read(p []byte) (int, error) { return len(p), nil }

func TestFilesAndFolders(t *testing.T) {
	folder, empty := t.TempDir(), t.TempDir()
	large := filepath.Join(t.TempDir(), "large.yaml")
	for path, text := range map[string]string{
		filepath.Join(folder, "a.YML"): backend, filepath.Join(folder, "b.json"): volumeJSON,
		filepath.Join(folder, "README.md"): "not: [yaml", large: "",
	} {
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	if err := os.Truncate(large, maxInput); err != nil {
		t.Fatal(err)
	}
	if got, err := Read(t.Context(), []string{folder}, nil); err != nil || len(got.Backends) != 1 || len(got.Volumes) != 1 {
		t.Errorf("got %+v, %v", got, err)
	}
	for want, paths := range map[string][]string{
		"large.yaml: the input is over 64 MiB":     {folder, large},
		"standard input: the input is over 64 MiB": {"-"},
		"the folder has no .yaml":                  {empty},
		"absent: no such file":                     {filepath.Join(empty, "absent")},
	} {
		if _, err := Read(t.Context(), paths, endless{}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func FuzzRead(f *testing.F) {
	for _, text := range []string{volume, volumeJSON, backend, "kind: List\nitems: [&a {kind: Pod}, {<<: *a}]"} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if _, err := read(t, text); err != nil && !strings.HasPrefix(err.Error(), "standard input: ") {
			t.Errorf("the file is not named: %v", err)
		}
	})
}
