package attach

import (
	"fmt"
	"slices"
	"strings"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/csi"
)

const (
	// A wait is spent inside the kubelet's call, as its back-off between calls
	// grows to two minutes. It allows a call two minutes too.
	longWait = 90 * time.Second
	// The first wait for anything is short, so that the pod's events soon say what
	// it waits for. It still covers an ordinary move from node to node.
	firstWait = 3 * time.Second
	// forgetWait is longer than a call and the back-off after it.
	forgetWait = 5 * time.Minute
)

// waitError is csi.ErrMustWait with the details.
type waitError struct {
	// reason is the event's. With subject it tells one wait from another.
	reason, subject string
	message         string
	// prompt is set if the controller usually ends the wait within milliseconds.
	prompt bool
}

func (e *waitError) Unwrap() error { return csi.ErrMustWait }
func (e *waitError) Error() string { return e.message }

var (
	errNeverFilled = &waitError{reason: "WaitingForData", message: "waiting for a writer, as the volume has never been filled. " +
		"Fill it from one pod that does not set persistentVolumeClaim.readOnly; readers start when that has ended"}
	errUnanswered = &waitError{reason: "WaitingForRoom", subject: "controller",
		message: "waiting for Sluice's controller to reserve the volume's floor. If this lasts, check that the controller runs"}
	errNoPodSeen = &waitError{reason: "WaitingForController", subject: "pod", prompt: true,
		message: "waiting for Sluice's controller to confirm that a pod on this node uses the volume. If this lasts, check that the controller runs"}
	errNoCertificate = &waitError{reason: "WaitingForController", subject: "certificate", prompt: true,
		message: "waiting for Sluice's controller to give this node its certificate. If this lasts, check that the controller runs"}
	errNoKeys = &waitError{reason: "WaitingForController", subject: "keys", prompt: true,
		message: "waiting for Sluice's controller to give this node the keys of the volume's bucket. If this lasts, check that the controller runs"}
	errTooMany = &waitError{reason: "WaitingForRoom", subject: "requests",
		message: fmt.Sprintf("waiting for one of the %d nodes that have the volume to let go, as no more can. Put its readers on fewer nodes", api.MaxRequests)}
	errRequestLost = &waitError{reason: "WaitingForHolder", subject: "request",
		message: "waiting to ask for the volume again, as this node was taken for dead"}
)

func waitForHolder(p *api.VolumePlacement, node string, since metav1.Time) error {
	message := "waiting for node %s, whose pods have had the volume since %s. It is handed over when they end, or when that node stops answering"
	if p.Spec.ReadOnlyMany {
		message = "waiting for node %s, whose pods have had the volume for writing since %s. It is handed over when they end, or when that node stops answering. " +
			"Pods that only read must set persistentVolumeClaim.readOnly: true"
	}
	when := since.UTC().Format(time.RFC3339)
	return &waitError{reason: "WaitingForHolder", subject: node + " " + when, message: fmt.Sprintf(message, node, when)}
}

func waitForReaders(readers []api.Request) error {
	const mostNamed = 5
	var nodes []string
	for _, request := range readers {
		nodes = append(nodes, request.Node)
	}
	slices.Sort(nodes)
	who := "nodes " + strings.Join(nodes[:min(len(nodes), mostNamed)], ", ")
	if len(nodes) == 1 {
		who = "node " + nodes[0]
	} else if len(nodes) > mostNamed {
		who += fmt.Sprintf(" and %d more", len(nodes)-mostNamed)
	}
	return &waitError{reason: "WaitingForReaders", message: "waiting to write until the volume's readers on " + who + " have ended. " +
		"To read beside them, set persistentVolumeClaim.readOnly: true; readOnly on a volumeMount is not enough"}
}

func waitForRoom(refusal string) error {
	return &waitError{reason: "WaitingForRoom", message: "waiting for room for the volume's floor: " + strings.TrimSuffix(refusal, ".")}
}

// pauseAfter is how long to leave between tries. Many nodes may wait for a ReadOnlyMany
// volume, so theirs grows, but stays short enough to see another node die.
func (e *waitError) pauseAfter(waited time.Duration, access api.Access) time.Duration {
	switch {
	case e.prompt:
		return min(max(waited/4, 10*time.Millisecond), time.Second)
	case access == "":
		return 500 * time.Millisecond
	}
	return min(max(waited/4, 50*time.Millisecond), 2*time.Second)
}

// waitedEnough says whether to answer the kubelet, and tells the volume's owner of a new wait.
func (a *Attacher) waitedEnough(name string, obstacle *waitError, waited time.Duration) bool {
	// The kubelet publishes a volume for one pod at a time, and the writer may be next in line here.
	brief := obstacle == errNeverFilled
	if (brief || waited >= firstWait) && a.beginWait(name, obstacle, a.Now()) {
		a.Events.Warn(name, obstacle.reason, fmt.Sprintf("A pod on node %s is %v.", a.Record.Node, obstacle))
		return true
	}
	return brief || waited >= longWait
}

// toldWait is what a volume's pods were last told that they wait for.
type toldWait struct {
	obstacle *waitError
	seen     time.Time
}

// beginWait says whether the wait is a new one.
func (a *Attacher) beginWait(volume string, obstacle *waitError, now time.Time) bool {
	a.waits.DeleteFunc(func(_ string, told toldWait) bool { return now.Sub(told.seen) > forgetWait })
	was := a.waits.Put(volume, toldWait{obstacle, now}).obstacle
	return was == nil || was.reason != obstacle.reason || was.subject != obstacle.subject
}
