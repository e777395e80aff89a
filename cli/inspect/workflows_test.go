package inspect

import (
	"testing"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
)

func TestWorkflowsShowProgressAndWhatFailed(t *testing.T) {
	var status Status
	for _, w := range decode[[]api.Workflow](t, `
- metadata: {namespace: lab, name: new}
  spec: {pipelines: 2, jobs: [{name: a, template: {}}]}
- metadata: {namespace: lab, name: search}
  spec: {pipelines: 48, jobs: [{name: a, template: {}}, {name: b, template: {}}]}
  status:
    conditions: [{type: Complete, status: "False", reason: Running, message: All is well.}, {type: Failed, status: "False", reason: Running}]
    progress: 17/96
    pipelines: {succeeded: 5, failed: 2}
    reruns: 4
    bytes: {fromHome: 536870912, fromPeers: 1073741824, fromLocal: 3221225472}
    failures: [{pipeline: 3, job: j3, pod: j3-x, message: "exit\e[2Jcode 7"}, {pipeline: 4, job: j4, message: too late}]
- metadata: {namespace: lab, name: loop}
  spec: {pipelines: 1, jobs: [{name: a, template: {}}]}
  status:
    conditions: [{type: Complete, status: "False", reason: Waiting}, {type: Failed, status: "True", reason: InvalidWorkflow, message: a cycle}]`) {
		status.Workflows = append(status.Workflows, summariseWorkflow(&w))
	}
	same(t, status.Contracts(), `WORKFLOW     STATE             PIPELINES   FAILED   JOBS    RERUNS   FROM-HOME   FROM-PEERS   FROM-LOCAL
lab/new      Pending           0/2         0        0/2     0        0           0            0
lab/search   Running           5/48        2        17/96   4        512Mi       1Gi          3Gi
lab/loop     InvalidWorkflow   0/1         0        0/1     0        0           0            0

lab/search: pipeline 3 failed in pod j3-x: exit [2Jcode 7
lab/search: pipeline 4 failed in job j4: too late

lab/loop: a cycle
`)
}
