package inspect

import (
	"testing"
	"time"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
)

func TestAdviceFromAVolumesStatusAlone(t *testing.T) {
	const used = `workload: {at: "2030-01-01T00:00:00Z", seconds: 20, iops: 1000, bytesPerSecond: 8192000, readPercent: 25, flushesPerSecond: 480,
  p99: {read: 640µs, write: 1.28ms, flush: 10.24ms, scaledFlush: 4.096ms}}`
	const uses = `
What it uses when busy, over 20 s, as of 3s ago:
  1000 IOPS and 7.8Mi/s, 25% reads, 480 flushes a second
  p99: reads 640µs, writes 1.3ms, flushes 10ms
`
	for name, test := range map[string]struct {
		status, want string
		notes        int
	}{
		"room enough": {status: used + ", offer: {iops: 8000, bandwidth: 500Mi, latency: {percentile: 99, within: 2ms}}", want: uses + `
A contract that would cover that:
  kubectl -n shop patch qosvolume db --type merge -p '{"spec":{"iops":{"reserved":1200},"latency":{"percentile":99,"within":"6ms"}}}'

The most that it could be given now:
  floors of 8000 IOPS and 500Mi/s, 99% within 2ms
`},
		"too little": {status: used + ", offer: {iops: 800, bandwidth: 50Mi, latency: {percentile: 99, within: 8ms}}", want: uses + `
A contract that would cover that, as far as can be given:
  kubectl -n shop patch qosvolume db --type merge -p '{"spec":{"iops":{"reserved":800},"latency":{"percentile":99,"within":"8ms"}}}'
  iops.reserved is cut from 1200 IOPS to 800 IOPS, which is all that its backends have free for its namespace.
  latency.within is eased from 6ms to 8ms, the best that its backends promise.

The most that it could be given now:
  floors of 800 IOPS and 50Mi/s, 99% within 8ms
`},
		"nothing": {status: used + ", offer: {iops: 0, bandwidth: 0}", want: uses + `
No contract that would cover that can be given now:
  bandwidth.reserved is cut from 12Mi/s to 0/s, which is all that its backends have free for its namespace.
  iops.reserved is cut from 1500 IOPS to 0 IOPS, which is all that its backends have free for its namespace.
  a latency target of 6ms is left out, since its backends promise none.

The most that it could be given now:
  floors of 0 IOPS and 0/s, no latency target
`},
		"not yet busy": {status: "offer: {iops: 800, bandwidth: 50Mi}", want: `
It has not been busy yet. Run its workload for 20 s, and a contract is suggested here.

The most that it could be given now:
  floors of 800 IOPS and 50Mi/s, no latency target
`},
		"no offer":   {status: used, want: uses, notes: 1},
		"never used": {status: "size: 1Gi", notes: 1},
	} {
		t.Run(name, func(t *testing.T) {
			v := decode[api.QoSVolume](t, "status: {contract: {}, "+test.status+"}")
			advice, notes := advise(&v, nil, nil)
			same(t, advice.text("shop", "db", time.Date(2030, 1, 1, 0, 0, 3, 0, time.UTC)), test.want)
			same(t, len(notes), test.notes)
		})
	}
}

func TestASuggestedBandwidthAlwaysHasAUnit(t *testing.T) {
	v := decode[api.QoSVolume](t, `
spec: {bandwidth: {limit: 50k}}
status: {contract: {}, workload: {iops: 5, bytesPerSecond: 5242880}, offer: {iops: 8000, bandwidth: 500Mi}}`)
	advice, _ := advise(&v, nil, nil)
	same(t, advice.Suggested.Bandwidth.Reserved.String(), "48Ki")
}

func TestARefusedVolumeIsToldWhatWouldFit(t *testing.T) {
	v := decode[api.QoSVolume](t, "spec: {size: 2Gi, replicas: {min: 2}, iops: {reserved: 5000}}")
	backends := decode[[]api.StorageBackend](t, `
- {metadata: {name: small}, spec: {disk: {node: n1}, capacity: 1Gi, bandwidth: 900Mi, iops: 9000, realTimeShare: {max: 100}}}
- {metadata: {name: fast}, spec: {disk: {node: n2}, capacity: 9Gi, bandwidth: 800Mi, iops: 8000, realTimeShare: {max: 100}}}
- {metadata: {name: slow}, spec: {disk: {node: n3}, capacity: 5Gi, bandwidth: 123Mi, iops: 1234, realTimeShare: {max: 100}}}`)
	advice, _ := advise(&v, backends, nil)
	same(t, advice.Most.text(), "floors of 1200 IOPS and 120Mi/s, no latency target, a size of 5Gi")
}

func TestTheBackendToBlameIsTheOneThatTheMessageNames(t *testing.T) {
	replicas := []api.ReplicaStatus{{Backend: "a"}, {Backend: "node-1"}, {Backend: "node-1.ssd"}}
	for message, want := range map[string]string{
		"It got a third. Backend node-1.ssd is slower than its rates.": "node-1.ssd",
		"I/O waited for the replica on backend node-1, which is away.": "node-1",
		"Requests wait at backend a.":                                  "a",
		"Add a backend that is faster.":                                "",
	} {
		same(t, blamed(message, replicas), want)
	}
}
