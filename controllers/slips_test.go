package controllers

import (
	"fmt"
	"strings"
	"testing"

	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"sigs.k8s.io/controller-runtime/pkg/client"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/cli/manifest"
	"github.com/sluice-storage/sluice/internal/apitest"
	"github.com/sluice-storage/sluice/internal/kube"
)

func TestSlipsAreRefusedWithTheLikelyMeaning(t *testing.T) {
	const disk = "disk: {node: a, path: /mnt/a}, "
	for kind, cases := range map[string]map[string]string{
		"QoSVolume": {
			"size: 1Gi, bandwidth: {reserved: 20}":                                                 "spec.bandwidth.reserved is 20, which is bytes a second. Did you mean 20Mi?",
			"size: 1Gi, bandwidth: {reserved: '2.5'}":                                              "Did you mean 2.5Mi?",
			"size: 1Gi, bandwidth: {reserved: 20m}":                                                "megabytes are M or Mi",
			"size: 1Gi, bandwidth: {reserved: 2000m}":                                              "Did you mean 2000M or 2000Mi?",
			"size: 1Gi, bandwidth: {limit: 50}":                                                    "a bare number is bytes",
			"size: 1Gi, bandwidth: {limit: 5000}":                                                  "Did you mean 5000Mi?",
			"size: 10":                                                                             "Did you mean 10Gi or 10Mi?",
			"size: 1Gi, availability: 0.9999":                                                      "spec.availability is 0.9999, and is a percentage. Did you mean 99.99?",
			"size: 1Gi, availability: 4":                                                           "count of nines",
			"size: 1Gi, latency: {percentile: 0.99, within: 5ms}":                                  "Did you mean 99?",
			"size: 1Gi, latency: {percentile: 1, within: 5ms}":                                     "Did you mean 100?",
			"size: 1Gi, latency: {percentile: 99, within: 5}":                                      "write 5ms",
			"size: 1Gi, latency: {percentile: 99, within: '0.5'}":                                  "with its unit",
			"size: 1Gi, latency: {percentile: 99, within: 5m}":                                     "minutes. Did you mean 5ms?",
			"size: 1Gi, latency: {percentile: 99, within: 5sec}":                                   "from 1us to 1h",
			"size: 1Gi, latency: {percentile: 99, within: -5ms}":                                   "from 1us to 1h",
			"size: 10, bandwidth: {reserved: 20}":                                                  "10Mi? spec.bandwidth.reserved is 20",
			"size: 1048576, bandwidth: {reserved: 0, limit: 4Ki}":                                  "",
			"size: 1Gi, bandwidth: {reserved: 1Ki, limit: 1000000}":                                "",
			"size: 1Gi, availability: 90, readPercent: 1, latency: {percentile: 50, within: 1m0s}": "",
		},
		"QoSQuota": {"bandwidth: 200": "Did you mean 200Mi?", "bandwidth: 0": ""},
		"StorageBackend": {
			disk + "bandwidth: 200":              "spec.bandwidth is 200, which is bytes a second. Did you mean 200Mi?",
			disk + "bandwidth: 200, latency: []": "Did you mean 200Mi?",
			disk + "capacity: 500":               "Did you mean 500Gi",
			disk + "availability: 0.999":         "Did you mean 99.9?",
			disk + "latency: [{percentile: 0.5, within: 1ms}, {percentile: 0.99, within: 5ms}]": "Did you mean 99?",
			disk + "latency: [{percentile: 99, within: 5}]":                                     "write 5ms",
			disk + "latency: [{percentile: 0.5, within: 1ms}, {percentile: 99, within: 5ms}]":   "",
		},
	} {
		for spec, refusal := range cases {
			written := object(t, kind, "new", "{"+spec+"}")
			text, err := written.MarshalJSON()
			must(t, err)
			_, err = manifest.Read(t.Context(), []string{"-"}, strings.NewReader(string(text)))
			expect(t, "the file with "+spec, err, refusal)
			expect(t, spec, server.Create(t.Context(), written, client.DryRunAll), refusal)
		}
	}
}

func class(t *testing.T, kind, driver, parameters string) *unstructured.Unstructured {
	field := map[string]string{"StorageClass": "provisioner", "VolumeAttributesClass": "driverName"}[kind]
	objects, err := apitest.Decode(fmt.Sprintf("{apiVersion: storage.k8s.io/v1, kind: %s, metadata: {name: new}, %s: %s, parameters: {%s}}", kind, field, driver, parameters))
	must(t, err)
	return objects[0]
}

func TestSlipsInClassesAreRefused(t *testing.T) {
	for _, kind := range []string{"StorageClass", "VolumeAttributesClass"} {
		for parameters, refusal := range map[string]string{
			"bandwidth.reserved: '20'":                        "parameter bandwidth.reserved is 20, which is bytes a second. Did you mean 20Mi?",
			"bandwidth.limit: 20m":                            "Did you mean 20M or 20Mi?",
			"availability: '0.9999'":                          "Did you mean 99.99?",
			"latency.percentile: '.999', latency.within: '5'": "Did you mean 99.9? parameter latency.within is 5, with no unit. Did you mean 5ms?",
			"readPercent: '0.8'":                              "Did you mean 80?",
			"bandwidth.reserved: 20Mi, availability: '99.99'": "",
		} {
			expect(t, parameters, server.Create(t.Context(), class(t, kind, api.DriverName, parameters), client.DryRunAll), refusal)
			expect(t, "another driver's "+parameters, server.Create(t.Context(), class(t, kind, "example.com", parameters), client.DryRunAll), "")
		}
	}
}

// storeAnyway leaves an object as a release that had no such checks would have.
func (w *world) storeAnyway(stored *unstructured.Unstructured) {
	w.Helper()
	stored.SetAnnotations(map[string]string{api.AsWrittenAnnotation: "true"})
	must(w, server.Create(w.Context(), stored))
	w.patch(stored, "{metadata: {annotations: {"+api.AsWrittenAnnotation+": null}}}")
}

func TestWhatIsStoredWithASlipGoesOnWorking(t *testing.T) {
	const contract = "bandwidth: {reserved: 20}, availability: 0.9999"
	w := claimWorld(t)
	w.storeAnyway(object(t, "QoSQuota", "old", "{bandwidth: 200}"))
	w.storeAnyway(object(t, "StorageBackend", "old", "{disk: {node: a, path: /old}, availability: 0.999, capacity: 500}"))
	w.awaitReady("old")
	w.patch(backendNamed("old"), "{spec: {drain: true}}")
	oldClass := class(t, "StorageClass", api.DriverName, "availability: '0.9999'")
	w.storeAnyway(oldClass)
	must(t, server.Delete(t.Context(), oldClass))

	// A QoSVolume gets its finalizer and its status, and its edits go down to the placement.
	w.storeAnyway(object(t, "QoSVolume", "db", "{size: 1Gi, "+contract+"}"))
	v, c := qosVolume("db"), claimNamed("db")
	p := w.provision(c, contract)
	w.bind(c, p, p.Name)
	w.awaitCondition(v, api.ConditionReady, api.ReasonAvailable)
	w.patch(v, "{spec: {weight: 7, bandwidth: {reserved: '20'}}}")
	await(t, "the edit to be in force", func() error { return same([]string{fmt.Sprint(get(w, v).Status.Contract.Weight)}, []string{"7"}) })
	expect(t, "another slip", server.Patch(t.Context(), v, mergePatch(t, "{spec: {bandwidth: {reserved: 30}}}")), "Did you mean 30Mi?")

	// What an old VolumeAttributesClass asks for is copied up.
	w.patch(p, "{spec: {requestedByClass: {bandwidth: {reserved: 40}}}}")
	await(t, "the class's floor to be copied", func() error { return same([]string{get(w, v).Spec.Bandwidth.Reserved.String()}, []string{"40"}) })
	expect(t, "a slip after that", server.Patch(t.Context(), v, mergePatch(t, "{spec: {availability: 0.99}}")), "Did you mean 99?")

	// A claim of an old StorageClass gets its QoSVolume.
	plain := w.plainClaim("plain")
	w.provision(plain, contract)
	w.awaitCondition(qosVolume("plain"), api.ConditionAdmitted, api.ReasonReserved)

	for what, mark := range map[string]func(*unstructured.Unstructured){
		"its origin": func(o *unstructured.Unstructured) {
			o.SetAnnotations(map[string]string{api.OriginAnnotation: "QoSVolume/back"})
		},
		"its finalizer":  func(o *unstructured.Unstructured) { o.SetFinalizers([]string{kube.Finalizer}) },
		"Velero's label": func(o *unstructured.Unstructured) { o.SetLabels(map[string]string{"velero.io/restore-name": "r"}) },
	} {
		restored := object(t, "QoSVolume", "back", "{size: 1Gi, "+contract+"}")
		mark(restored)
		expect(t, "a restore with "+what, server.Create(t.Context(), restored, client.DryRunAll), "")
	}
	dump, err := get(w, object(t, "QoSQuota", "old", "{}")).MarshalJSON()
	must(t, err)
	_, err = manifest.Read(t.Context(), []string{"-"}, strings.NewReader(string(dump)))
	expect(t, "a dump for sluice plan", err, "")
}
