package controllers

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sluice-storage/sluice/internal/apitest"
)

// expect checks that err has the words in refusal, or is nil if there are none.
func expect(t *testing.T, input string, err error, refusal string) {
	t.Helper()
	if (err == nil) != (refusal == "") || err != nil && !strings.Contains(err.Error(), refusal) {
		t.Errorf("%s: got %v, want %q", input, err, refusal)
	}
}

func TestNewObjectsAreValidated(t *testing.T) {
	const disk = "disk: {node: a, path: /mnt/a}"
	for kind, cases := range map[string]map[string]string{
		"QoSVolume": {
			"size: 100M":    "",
			"size: 100Mi":   "",
			"size: 0.5Gi":   "",
			"size: 1048576": "",
			"size: 16Ti":    "",
			"":              "spec.size: Required",
			"size: 0":       "spec.size",
			"size: 0Gi":     "spec.size",
			"size: -1Gi":    "spec.size",
			"size: 100m":    "spec.size",
			"size: 17Ti":    "spec.size",
			"size: 10GB":    "spec.size",
			// The schema's pattern lets this through, and no Go client could read it.
			"size: '1e1.5'": "spec.size",

			"size: 1Gi, bandwidth: {reserved: 100M, limit: 100Mi}":                       "",
			"size: 1Gi, bandwidth: {reserved: 0.5Gi, limit: 512Mi}":                      "",
			"size: 1Gi, bandwidth: {reserved: 0}":                                        "",
			"size: 1Gi, bandwidth: {reserved: 100Mi, limit: 100M}":                       "spec.bandwidth.reserved",
			"size: 1Gi, bandwidth: {reserved: 20m}":                                      "spec.bandwidth.reserved",
			"size: 1Gi, bandwidth: {reserved: -1}":                                       "spec.bandwidth.reserved",
			"size: 1Gi, bandwidth: {limit: 0}":                                           "spec.bandwidth.limit",
			"size: 1Gi, bandwith: {limit: 1Mi}":                                          "spec.bandwith",
			"size: 1Gi, iops: {reserved: 100, limit: 100}":                               "",
			"size: 1Gi, iops: {reserved: 101, limit: 100}":                               "spec.iops.reserved",
			"size: 1Gi, iops: {limit: 0}":                                                "spec.iops.limit",
			"size: 1Gi, availability: 99.99, latency: {percentile: 99.9, within: 1.5ms}": "",
			"size: 1Gi, availability: 100":                                               "spec.availability",
			"size: 1Gi, latency: {percentile: 99}":                                       "spec.latency.within",
			"size: 1Gi, latency: {percentile: 99, within: '10'}":                         "spec.latency.within",
			"size: 1Gi, latency: {percentile: 0, within: 1ms}":                           "spec.latency.percentile",
			"size: 1Gi, weight: 0":                                                       "spec.weight",
			"size: 1Gi, admission: soft":                                                 "spec.admission",
			"size: 1Gi, readPercent: 101":                                                "spec.readPercent",
			"size: 1Gi, replicas: {min: 3}":                                              "",
			"size: 1Gi, replicas: {min: 3, max: 2}":                                      "spec.replicas.min",
			"size: 1Gi, replicas: {max: 1}":                                              "spec.replicas.min",
			"size: 1Gi, replicas: {min: 0}":                                              "spec.replicas.min",
			"size: 1Gi, accessMode: ReadWriteMany":                                       "spec.accessMode",
			"size: 1Gi, fsType: btrfs":                                                   "spec.fsType",
			"size: 1Gi, dataSource: {kind: VolumeSnapshot, name: s}":                     "",
			"size: 1Gi, dataSource: {kind: QoSVolume, name: s}":                          "spec.dataSource.kind",
			"size: 1Gi, volumeMode: Block":                                               "",
			"size: 1Gi, volumeMode: Block, fsType: xfs":                                  "spec.fsType",
			"size: 1Gi, backendSelector: {matchLabels: {tier: ssd}}":                     "",
		},
		"QoSQuota": {"bandwidth: 0, iops: 0": "", "": "bandwidth, iops or both", "bandwidth: 200m": "spec.bandwidth", "iops: -1": "spec.iops"},
		"StorageBackend": {
			disk:                                   "",
			"":                                     "either disk or s3",
			"disk: {node: a, path: mnt}":           "spec.disk.path",
			"disk: {node: a, path: //}":            "spec.disk.path",
			"disk: {node: a, path: /mnt/..}":       "spec.disk.path",
			"disk: {node: a, path: /mnt/.hidden/}": "",
			"disk: {node: '', path: /mnt}":         "spec.disk.node",
			disk + ", capacity: 0":                 "spec.capacity",
			disk + ", bandwidth: 200m":             "spec.bandwidth",
			disk + ", realTimeShare: {max: 5}":     "spec.realTimeShare.min",
			disk + ", realTimeShare: {min: -1}":    "spec.realTimeShare.min",
			disk + ", availability: 100":           "spec.availability",
			disk + ", cost: {read: -1}":            "spec.cost.read",
			disk + ", latency: [{percentile: 50, within: 900ms}, {percentile: 99.5, within: 1s}]": "",
			disk + ", latency: [{percentile: 50, within: 2ms}, {percentile: 99, within: 1ms}]":    "spec.latency",
			disk + ", latency: [{percentile: 99, within: 1ms}, {percentile: 50, within: 2ms}]":    "spec.latency",
			disk + ", latency: [{percentile: 50, within: 1ms}, {percentile: 50, within: 2ms}]":    "spec.latency",
			disk + ", s3: {bucket: abc, secretRef: {name: s}}":                                    "either disk or s3",
			"s3: {bucket: abc, secretRef: {name: s}}":                                             "",
			"s3: {bucket: abc}": "spec.s3.secretRef",
			"s3: {bucket: abc, secretRef: {name: s}, endpoint: 'http://me:pw@localhost'}": "spec.s3.endpoint",
			disk + ", anyVolume: true":                 "spec.anyVolume",
			disk + ", keepFreePercent: 100":            "spec.keepFreePercent",
			disk + ", iops: -1":                        "spec.iops",
			disk + ", realTimeShare: {min: 0, max: 0}": "",
			disk + ", realTimeShare: {max: 101}":       "spec.realTimeShare.max",
		},
	} {
		for spec, refusal := range cases {
			expect(t, spec, server.Create(t.Context(), object(t, kind, "new", "{"+spec+"}"), client.DryRunAll), refusal)
		}
	}
}

func TestDefaults(t *testing.T) {
	w := newWorld(t)
	w.create("QoSVolume", "plain", "{size: 1Gi}")
	w.create("StorageBackend", "plain", "{disk: {node: a, path: /mnt}}")
	spec := get(w, qosVolume("plain")).Spec
	got := fmt.Sprintln(spec.Weight, spec.Admission, spec.Replicas.Min, spec.AccessMode, spec.VolumeMode, spec.FSType, *get(w, backendNamed("plain")).Spec.RealTimeShare.Max)
	if want := "100 Firm 2 ReadWriteOnce Filesystem ext4 90\n"; got != want {
		t.Errorf("the defaults are %q, want %q", got, want)
	}
}

func TestEditsThatWouldDoNothingAreRefused(t *testing.T) {
	w := newWorld(t)
	w.create("QoSVolume", "v", "{size: 0.5Gi, bandwidth: {limit: 0.5Gi}}")
	for edit, refusal := range map[string]string{
		"size: 512Mi, bandwidth: {limit: 1Mi}": "",
		"size: 100Mi":                          "cannot shrink",
		"size: 1Gi":                            "",
		"dataSource: {kind: VolumeSnapshot, name: s}": "spec.dataSource",
		"fsType: xfs":                  "spec.fsType",
		"volumeMode: Block":            "spec.volumeMode",
		"accessMode: ReadWriteOncePod": "spec.accessMode",
		"bandwidth: {reserved: 1Gi}":   "spec.bandwidth.reserved",
	} {
		expect(t, edit, server.Patch(t.Context(), qosVolume("v"), mergePatch(t, "{spec: {"+edit+"}}"), client.DryRunAll), refusal)
	}

	w.create("StorageBackend", "b", "{disk: {node: a, path: /mnt}}")
	expect(t, "a move", server.Patch(t.Context(), backendNamed("b"), mergePatch(t, "{spec: {disk: {path: /srv}}}")), "spec.disk")
}

func TestTheRecordGuardsItsInvariants(t *testing.T) {
	w := newWorld(t)
	p := w.place("v", "1Gi", "")
	must(t, server.Status().Patch(t.Context(), p, mergePatch(t, "{status: {epoch: 5, contents: InUse, inSync: [{backend: a, id: x}]}}")))
	for edit, refusal := range map[string]string{
		"{epoch: 6, inSync: [{backend: b, id: z}]}": "",
		"{epoch: 4}":        "status.epoch",
		"{epoch: null}":     "status.epoch",
		"{inSync: []}":      "status.inSync",
		"{inSync: null}":    "status.inSync",
		"{contents: Blank}": "status.contents",
		"{contents: null}":  "status.contents",
		"null":              "status.epoch",
	} {
		expect(t, edit, server.Status().Patch(t.Context(), p, mergePatch(t, "{status: "+edit+"}"), client.DryRunAll), refusal)
	}
}

func TestACopyKeepsItsSourceAndItsSnapshotPoint(t *testing.T) {
	w := newWorld(t)
	w.create("VolumePlacement", "v", `{size: 1Gi, contract: {}, snapshot: {},
		source: {volume: s, cut: {uid: u, id: first, time: "2026-01-01T00:00:00Z", size: 1, contents: InUse, members: []}}}`)
	for edit, refusal := range map[string]string{
		"source: {replicas: [{backend: a, node: a, address: a}]}": "",
		"source: {cut: {id: second}}":                             "spec.source.cut",
		"source: {cut: null}":                                     "spec.source.cut",
		"source: {volume: other}":                                 "spec.source",
		"snapshot: null":                                          "spec.snapshot",
		"size: 1023Mi":                                            "cannot shrink",
	} {
		expect(t, edit, server.Patch(t.Context(), volumeNamed("v"), mergePatch(t, "{spec: {"+edit+"}}"), client.DryRunAll), refusal)
	}
	// An older controller, which knows nothing of copies, would call it Blank.
	for _, step := range [][2]string{{"Blank", "status.contents"}, {"Filling", ""}, {"Blank", ""}} {
		expect(t, step[0], server.Status().Patch(t.Context(), volumeNamed("v"), mergePatch(t, "{status: {contents: "+step[0]+"}}")), step[1])
	}
}

func TestSamplesAreValid(t *testing.T) {
	paths, err := filepath.Glob(filepath.Join(server.Root, "config/samples/*.yaml"))
	if len(paths) == 0 {
		t.Fatalf("no samples: %v", err)
	}
	for _, path := range paths {
		text, err := os.ReadFile(path)
		must(t, err)
		objects, err := apitest.Decode(string(text))
		must(t, err)
		for _, sample := range objects {
			sample.SetNamespace(tenant)
			expect(t, path, server.Create(t.Context(), sample, client.DryRunAll), "")
		}
	}
}
