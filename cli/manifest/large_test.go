package manifest

import (
	"encoding/json"
	"fmt"
	"reflect"
	"runtime"
	"runtime/metrics"
	"strings"
	"sync"
	"testing"
	"time"
)

const overLimit = int(maxObject) + 1<<16

// yamlList is what kubectl prints of some pods and then a volume, in about size bytes.
func yamlList(size, podSize int) string {
	const label = "      example.com/key: a-value\n"
	pod := "- apiVersion: v1\n  kind: Pod\n  metadata:\n    annotations:\n      script: |\n        - " + strings.Repeat("x", podSize) +
		"\n\n        # kind: x\n    labels:\n" + strings.Repeat(label, 40)
	return "apiVersion: v1\nitems:\n" + strings.Repeat(pod, size/len(pod)+1) + "- " + strings.ReplaceAll(volume, "\n", "\n  ") + "\nkind: List\nmetadata:\n  resourceVersion: \"\"\n"
}

// jsonList is yamlList with -o json.
func jsonList(size, podSize int) string {
	labels := map[string]string{"script": strings.Repeat("x", podSize)}
	for i := range 40 {
		labels[fmt.Sprint("example.com/key", i)] = "a-value"
	}
	pod, _ := json.MarshalIndent(map[string]any{"apiVersion": "v1", "kind": "Pod", "metadata": map[string]any{"labels": labels}}, "        ", "    ")
	return `{"apiVersion": "v1", "items": [` + strings.Repeat(string(pod)+",\n", size/len(pod)+1) + volumeJSON + "\n],\n" + `"kind": "List"}`
}

func flatLists(size int) map[string]string {
	return map[string]string{
		"flow":  "kind: ConfigMap\ndata: [" + strings.Repeat("1,", size/2) + "1]",
		"block": "kind: ConfigMap\ndata:\n" + strings.Repeat("- 1\n", size/4),
		"JSON":  `{"kind": "List", "items": [` + strings.Repeat("1,", size/2) + "1]}",
	}
}

func TestAListMayBeLargerThanAnObject(t *testing.T) {
	want, err := read(t, volume)
	if err != nil {
		t.Fatal(err)
	}
	list, inJSON := yamlList(overLimit, 1<<20), jsonList(overLimit, 1<<20)
	items := list[strings.Index(list, "- "):strings.Index(list, "kind: List")]
	for name, text := range map[string]string{
		"YAML":               list,
		"CRLF":               strings.ReplaceAll("---\n"+list, "\n", "\r\n"),
		"indented":           "kind: List\nitems: # all\n\n  " + strings.ReplaceAll(items, "\n", "\n  "),
		"a bare sequence":    "---\n" + items,
		"JSON":               inJSON,
		"a stream of JSON":   inJSON + volumeJSON,
		"a bare array":       inJSON[strings.Index(inJSON, "[") : strings.LastIndex(inJSON, "]")+1],
		"much indentation":   strings.Replace(volumeJSON, "\t", strings.Repeat(" ", overLimit), 1),
		"an implied kind":    strings.NewReplacer(`"apiVersion": "v1", "items"`, `"apiVersion": "storage.sluice.dev/v1alpha1", "items"`, `"List"`, `"QoSVolumeList"`, volumeJSON[1:strings.Index(volumeJSON, `"metadata"`)], "").Replace(inJSON),
		"separate documents": strings.Repeat("kind: Pod\nx: "+strings.Repeat("x", 1<<20)+"\n---\n", 4) + volume,
	} {
		if got, err := read(t, text); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %+v, %v", name, got, err)
		}
	}

	lastLine := strings.Count(list, "\n") + 1
	for _, c := range []struct{ text, want string }{
		{strings.Replace(list, "1Gi", "1GB", 1), `document 1, item 5 (QoSVolume "db"): spec.size`},
		{strings.Replace(inJSON, "1Gi", "1GB", 1), `document 1, item 5 (QoSVolume "db"): spec.size`},
		{strings.Replace(list, "1Gi", "@", 1), fmt.Sprintf("item 5: not valid YAML or JSON: line %d", lastLine-6)},
		{list + "x: @", fmt.Sprintf("document 1: not valid YAML or JSON: line %d", lastLine)},
		{strings.Replace(list, "1Gi", "*size", 1), "no item can use another's anchor"},
		{strings.Replace(list, "kind: List", "kind: Pod", 1), "document 1: it is over 3 MiB"},
		{yamlList(1, overLimit), "document 1, item 1: it is over 3 MiB"},
		{jsonList(1, overLimit), "document 1, item 1: it is over 3 MiB"},
	} {
		if _, err := read(t, c.text); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("got %v, want %s", err, c.want)
		}
	}
}

func TestAnObjectThatIsTooLargeIsNotParsed(t *testing.T) {
	for name, text := range flatLists(2 * overLimit) {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		_, err := read(t, text)
		runtime.ReadMemStats(&after)
		if err == nil || !strings.Contains(err.Error(), "document 1: it is over 3 MiB") {
			t.Errorf("%s: got %v", name, err)
		}
		if times := (after.TotalAlloc - before.TotalAlloc) / uint64(len(text)); times > 15 {
			t.Errorf("%s: allocated %d times the input", name, times)
		}
	}
}

// BenchmarkRead reports the most heap in use, garbage and the input included.
func BenchmarkRead(b *testing.B) {
	const size = 60 << 20
	for _, c := range []struct {
		name  string
		text  func() string
		reads bool
	}{
		{"YAMLList", func() string { return yamlList(size, 100) }, true},
		{"JSONList", func() string { return jsonList(size, 100) }, true},
		{"FlatYAML", func() string { return flatLists(size)["flow"] }, false},
		{"FlatJSON", func() string { return flatLists(size)["JSON"] }, false},
		{"LargestFlatObject", func() string { return flatLists(int(maxObject) - 100)["flow"] }, true},
	} {
		b.Run(c.name, func(b *testing.B) {
			text := c.text()
			b.SetBytes(int64(len(text)))
			peak := watchHeap()
			for b.Loop() {
				if _, err := read(b, text); (err == nil) != c.reads {
					b.Error("got", err)
				}
			}
			b.ReportMetric(float64(peak()>>20), "peak-MiB")
		})
	}
}

// watchHeap samples the heap until peak is called.
func watchHeap() (peak func() uint64) {
	runtime.GC()
	var most uint64
	var watching sync.WaitGroup
	done := make(chan struct{})
	watching.Go(func() {
		for sample := []metrics.Sample{{Name: "/memory/classes/heap/objects:bytes"}}; ; {
			metrics.Read(sample)
			most = max(most, sample[0].Value.Uint64())
			select {
			case <-done:
				return
			case <-time.After(2 * time.Millisecond):
			}
		}
	})
	return func() uint64 { close(done); watching.Wait(); return most }
}
