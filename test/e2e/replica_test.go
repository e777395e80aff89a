//go:build cluster

package e2e

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	h "github.com/sluice-storage/sluice/test/internal/harness"
)

func TestImagesAreIdenticalAndMountByThemselves(t *testing.T) {
	t.Parallel()
	backends := h.On(h.Nodes...)
	volume := h.NewNamespace(t).Volume("data", "{size: 128Mi, replicas: {min: 3}}", backends)
	pod := volume.Pod("writer", h.Node1)
	pod.Fio("--size=24M --rw=randwrite --bsrange=4k-256k --direct=1 --ioengine=libaio --iodepth=16 --end_fsync=1")
	sum := pod.Sh("cksum </data/file")

	// Freezing flushes the filesystem and keeps it still, with the volume attached.
	mount := "/var/lib/kubelet/pods/" + string(pod.Get().UID) + "/volumes/kubernetes.io~csi/" + volume.ID() + "/mount"
	h.Node1.Exec(t, "fsfreeze", "--freeze", mount)
	err := volume.TryCompareImages(backends)
	h.Node1.Exec(t, "fsfreeze", "--unfreeze", mount)
	h.Must(t, err)

	pod.Delete()
	volume.AwaitDetached()
	h.Must(t, volume.TryCompareImages(backends))
	got := h.Node3.Exec(t, "unshare", "--mount", "sh", "-ec", `mount -o loop,ro "$1" "$2"; cksum <"$2/file"`,
		"sh", volume.Image(h.Node3.Backend()), h.Node3.Folder(t))
	if got != sum {
		t.Errorf("the file in the image has the checksum %s, and the pod's had %s", got, sum)
	}
}

func TestNBDExportMatchesAReferenceFile(t *testing.T) {
	t.Parallel()
	const size = 64 * h.MiB
	backends := h.On(h.Node2, h.Node3)
	volume := h.NewNamespace(t).Volume("data", fmt.Sprintf("{size: %d, volumeMode: Block}", size), backends)
	pod := volume.Pod("holder", h.Node2)
	export := "nbd+unix:///?socket=/var/lib/sluice/nbd/" + volume.ID() + ".sock"
	reference := filepath.Join(h.Node2.Folder(t), "reference")
	h.Node2.Exec(t, "truncate", "--size", strconv.Itoa(size), reference)

	random := rand.New(rand.NewPCG(1, 2))
	var script strings.Builder
	for range 300 {
		length := 512 * (1 + random.IntN(1<<random.IntN(13)))
		offset := 512 * random.IntN((size-length)/512)
		write := fmt.Sprintf("write -q -P %d", 1+random.IntN(255))
		verbs := []string{write, write, write + " -f", "write -q -z", "write -q -z -u", "discard -q"}
		fmt.Fprintf(&script, "%s %d %d\n", verbs[random.IntN(len(verbs))], offset, length)
	}
	script.WriteString("flush\n")
	for _, target := range []string{export, reference} {
		_, err := h.Node2.TryExec(script.String(), "qemu-io", "--format=raw", "--discard=unmap", target)
		h.Must(t, err)
	}

	t.Log(h.Node2.Exec(t, "qemu-img", "compare", "-f", "raw", "-F", "raw", export, reference))
	pod.Expect(size/h.MiB, h.Node2.Exec(t, "sh", "-c", `cksum <"$1"`, "sh", reference))
	h.Must(t, volume.TryCompareImages(backends))
}

func TestDiscardGivesSpaceBack(t *testing.T) {
	t.Parallel()
	backends := h.On(h.Node1, h.Node3)
	volume := h.NewNamespace(t).Volume("data", "{size: 32Mi, volumeMode: Block}", backends)
	pod := volume.Pod("user", h.Node1)
	pod.Fill(32)
	pod.Sh("blkdiscard --force /dev/data; sync /dev/data")
	pod.Expect(32, pod.Sh("head -c 32M /dev/zero | cksum"))
	for _, b := range backends {
		blocks, err := strconv.Atoi(b.Node.Exec(t, "stat", "-c", "%b", volume.Image(b)))
		h.Must(t, err)
		if blocks*512 > h.MiB {
			t.Errorf("the image on %s still takes %d bytes", b.Name, blocks*512)
		}
	}
}

func TestStrangersAndOversizedFramesAreDropped(t *testing.T) {
	t.Parallel()
	volume := h.NewNamespace(t).Volume("data", "{size: 32Mi}", h.On(h.Node1, h.Node2))
	pod := volume.Pod("user", h.Node1)
	sum := pod.Fill(4)
	agent := h.Node2.PID(t, h.Agent)
	address := h.Node2.Backend().Get(t).Status.Address

	foreign := h.Node3.Folder(t)
	h.Node3.Exec(t, "openssl", "req", "-x509", "-newkey", "ed25519", "-nodes", "-subj", "/CN=agent.sluice",
		"-addext", "subjectAltName=DNS:agent.sluice", "-keyout", foreign+"/tls.key", "-out", foreign+"/tls.crt")
	ours := agentCertificate(t, h.Node3)

	for _, peer := range []struct{ name, certificate, alert string }{
		{"no certificate", "", "alert certificate required"},
		{"a certificate from elsewhere", foreign, "alert unknown ca"},
		{"our certificate, and every length at its greatest", ours, ""},
	} {
		// With -quiet the client stays until it is dropped.
		argv := []string{"timeout", "60", "openssl", "s_client", "-quiet", "-alpn", "sluice/1", "-connect", address}
		if peer.certificate != "" {
			argv = append(argv, "-cert", peer.certificate+"/tls.crt", "-key", peer.certificate+"/tls.key")
		}
		_, err := h.Node3.TryExec(strings.Repeat("\xff", 256), argv...)
		outcome := fmt.Sprint(err)
		if strings.Contains(outcome, "exit status 124") {
			t.Errorf("a peer with %s was not dropped", peer.name)
		}
		if peer.alert != "" {
			h.Refused(t, err, peer.alert)
		} else if strings.Contains(outcome, "alert") {
			t.Errorf("a peer with %s did not get as far as its frame: %v", peer.name, err)
		}
	}

	pod.Expect(4, sum)
	pod.Expect(4, pod.Fill(4))
	if now := h.Node2.PID(t, h.Agent); now != agent || len(volume.InSync()) != 2 {
		t.Errorf("the agent was process %s and is %s, and the in-sync set is %v", agent, now, volume.InSync())
	}
}

// agentCertificate copies the node's key pair to a folder on it.
func agentCertificate(t *testing.T, node h.Node) string {
	t.Helper()
	var identity struct{ Certificate, Key string }
	h.Must(t, json.Unmarshal([]byte(node.Exec(t, "cat", "/var/lib/sluice/identity.json")), &identity))
	folder := node.Folder(t)
	for name, text := range map[string]string{"tls.crt": identity.Certificate, "tls.key": identity.Key} {
		h.Must(t, os.WriteFile(node.Path(filepath.Join(folder, name)), []byte(text), 0o600))
	}
	return folder
}
