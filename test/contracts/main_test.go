//go:build cluster

// Package contracts measures contracts on the chart's own backends, with three replicas.
// Each figure is against a baseline from the same run, so the tests need the machine to themselves.
package contracts

import (
	"flag"
	"fmt"
	"slices"
	"testing"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	h "github.com/sluice-storage/sluice/test/internal/harness"
)

var length = flag.Duration("length", 30*time.Second, "for how long each case is measured")

func TestMain(m *testing.M) { h.Main(m) }

// newNamespace waits until the backends know what they can promise.
func newNamespace(t *testing.T) *h.Namespace {
	t.Helper()
	for _, b := range h.On(h.Nodes...) {
		b.AwaitSettled(t)
	}
	return h.NewNamespace(t)
}

// requestRaw asks for a raw volume with three replicas, and for its pod. The backends are the chart's if none are given.
func requestRaw(ns *h.Namespace, name string, mebibytes int, node h.Node, backends ...h.Backend) *h.Pod {
	if backends == nil {
		backends = h.On(h.Nodes...)
	}
	return ns.Request(name, fmt.Sprintf("{size: %dMi, volumeMode: Block, replicas: {min: 3}}", mebibytes), backends).RequestPod(name, node, h.WithCPU)
}

// fill waits for the pods and writes their volumes, so that reads reach the disk.
func fill(pods ...*h.Pod) {
	for _, pod := range pods {
		pod.AwaitReady()
		pod.Fio("--rw=write --bs=1M --direct=1 --ioengine=libaio --iodepth=8 --end_fsync=1")
	}
}

// apply changes a volume's spec, and waits until that is in force.
func apply(t *testing.T, v *h.Volume, spec string) {
	t.Helper()
	h.Must(t, h.TryPatch(v.Object(), "{spec: "+spec+"}"))
	applied := h.True(api.ConditionContractApplied)
	h.Await(t, "the contract to be in force", func() error {
		now := v.Get()
		if !slices.ContainsFunc(now.Status.Conditions, func(c metav1.Condition) bool {
			return c.Type == applied.Type && c.Status == applied.Status && c.ObservedGeneration == now.Generation
		}) {
			return fmt.Errorf("the conditions are %v", now.Status.Conditions)
		}
		return nil
	})
}

// atLeast logs a part as a percentage, and fails the test if it is too small.
func atLeast(t *testing.T, what string, got, least float64) {
	t.Helper()
	if got >= least {
		t.Logf("%s: %.0f%%", what, 100*got)
	} else {
		t.Errorf("%s: %.1f%%, want at least %.0f%%", what, 100*got, 100*least)
	}
}

func median(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }
