package doctor

import (
	"cmp"
	"errors"
	"fmt"
	"strings"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/sluice-storage/sluice/agent/nodecheck"
	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/cli/remote"
	"github.com/sluice-storage/sluice/internal/kube"
)

func nodeReady(node *corev1.Node) bool { return kube.NodeReady(node) == corev1.ConditionTrue }

// unready says what keeps a pod, which may be nil, from being ready.
func unready(pod *corev1.Pod) error {
	if pod == nil {
		return errors.New("it has no pod")
	}
	if kube.PodHas(pod, corev1.PodReady, corev1.ConditionTrue) {
		return nil
	}
	for _, container := range pod.Status.ContainerStatuses {
		if waiting := container.State.Waiting; waiting != nil {
			return fmt.Errorf("%s is waiting: %s", pod.Name, cmp.Or(waiting.Message, waiting.Reason))
		}
	}
	return fmt.Errorf("%s is %s, and not ready", pod.Name, pod.Status.Phase)
}

// checkPod takes the outcome and the remedy for a pod that is nil.
func checkPod(component remote.Component, pod *corev1.Pod, absent nodecheck.Outcome, remedy string) nodecheck.Finding {
	if pod == nil {
		return nodecheck.Judge(string(component), "", unready(pod), absent, remedy)
	}
	return nodecheck.Judge(string(component), pod.Name+" is ready", unready(pod), nodecheck.Failed,
		fmt.Sprintf("See kubectl -n %s describe pod %s, and its logs.", pod.Namespace, pod.Name))
}

// checkSharing has a finding for each pod that keeps the shared certificate in use.
func checkSharing(pods []corev1.Pod, nodes map[string]*corev1.Node) (findings []nodecheck.Finding) {
	for _, pod := range pods {
		remedy := "Finish the upgrade, which replaces the pod."
		if node := nodes[pod.Spec.NodeName]; node == nil || !nodeReady(node) {
			remedy = fmt.Sprintf("Bring the node back. Or make sure that it is switched off, and run kubectl -n %s delete pod --force %s", pod.Namespace, pod.Name)
		}
		findings = append(findings, nodecheck.Finding{Check: "shared-certificate", Outcome: nodecheck.Warning, Remedy: remedy, Detail: fmt.Sprintf(
			"%s on node %s is of release 0.1, so any node can pass for any other, and read every bucket's keys", pod.Name, cmp.Or(pod.Spec.NodeName, "(none)"))})
	}
	return findings
}

// backendRemedies leaves out the reasons about a path, its space or its stated figures, whose messages end with their remedy.
var backendRemedies = map[string]string{
	api.ReasonPending:           "Mend the controller and the node's agent first.",
	api.ReasonAgentAbsent:       "Mend the node's agent first.",
	api.ReasonNodeMissing:       "Delete the backend, or bring its node back.",
	api.ReasonSecretInvalid:     "Put AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY in the Secret that s3.secretRef names, in Sluice's namespace.",
	api.ReasonBucketDenied:      "Give it keys that may read, write, list and delete.",
	api.ReasonBucketMissing:     "Make the bucket.",
	api.ReasonBucketUnreachable: "Let the controller and every node reach s3.endpoint.",
	api.ReasonBucketUnsuitable:  "Check the fields of s3, and that the server honours conditional writes.",
	api.ReasonOverbooked:        "Raise its rates or its capacity, free space on its disk, or lower some volumes' floors.",
	api.ReasonBackendSlow:       "Check the disk, or lower the backend's bandwidth and iops.",
}

func checkBackends(backends []*api.StorageBackend) (findings []nodecheck.Finding) {
	for _, b := range backends {
		finding := nodecheck.Finding{Check: "backend/" + b.Name, Outcome: nodecheck.OK, Detail: cmp.Or(b.Spec.Disk.Path, "in S3")}
		problem := meta.FindStatusCondition(b.Status.Conditions, api.ConditionReady)
		switch {
		case problem == nil:
			finding.Outcome, problem = nodecheck.Failed, &metav1.Condition{Reason: api.ReasonPending, Message: "it has not been checked yet"}
		case problem.Status != metav1.ConditionTrue:
			finding.Outcome = nodecheck.Failed
		case meta.IsStatusConditionFalse(b.Status.Conditions, api.ConditionSpaceAvailable):
			finding.Outcome, problem = nodecheck.Warning, meta.FindStatusCondition(b.Status.Conditions, api.ConditionSpaceAvailable)
		case meta.IsStatusConditionFalse(b.Status.Conditions, api.ConditionReservationsCovered):
			finding.Outcome, problem = nodecheck.Warning, meta.FindStatusCondition(b.Status.Conditions, api.ConditionReservationsCovered)
		case meta.IsStatusConditionFalse(b.Status.Conditions, api.ConditionAsStated):
			finding.Outcome, problem = nodecheck.Warning, meta.FindStatusCondition(b.Status.Conditions, api.ConditionAsStated)
		}
		if finding.Outcome != nodecheck.OK {
			finding.Detail, finding.Remedy = problem.Reason+": "+problem.Message, backendRemedies[problem.Reason]
			if end := strings.LastIndex(finding.Detail, ". "); finding.Remedy == "" && end >= 0 {
				finding.Detail, finding.Remedy = finding.Detail[:end], finding.Detail[end+2:]
			}
		}
		findings = append(findings, finding)
	}
	return findings
}
