package main

import (
	"bufio"
	"crypto/rand"
	"encoding/hex"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"time"
)

// startMemdisk returns the frontend's device over memory.
func startMemdisk(r *rig, size int64, flush time.Duration) (device string, err error) {
	program := filepath.Join(r.top, "memdisk")
	if _, err := os.Stat(program); err != nil {
		if _, err := r.output("go", "build", "-o", program, "github.com/sluice-storage/sluice/dataplane/frontend/memdisk"); err != nil {
			return "", err
		}
	}
	server := exec.Command(program, "-size", fmt.Sprint(size), "-flush", flush.String())
	in, err := server.StdinPipe()
	if err != nil {
		return "", err
	}
	out, err := server.StdoutPipe()
	if err != nil {
		return "", err
	}
	if err := r.start(server, in.Close); err != nil {
		return "", err
	}
	device, err = bufio.NewReader(out).ReadString('\n')
	return strings.TrimSpace(device), err
}

// startPeer returns a loop device over QEMU's quorum of a local and two NBD replicas.
func startPeer(r *rig, size int64) (device string, err error) {
	key := make([]byte, 32)
	_, _ = rand.Read(key) // It never fails.
	if err := os.WriteFile(r.path("keys.psk"), []byte("qemu:"+hex.EncodeToString(key)+"\n"), 0o600); err != nil {
		return "", err
	}
	tls := func(end string) string {
		return "--object=tls-creds-psk,id=tls,dir=.,priority=NORMAL:-CIPHER-ALL:+AES-128-GCM,endpoint=" + end
	}
	front := []string{tls("client")}
	for _, name := range []string{"peer-2", "peer-3"} {
		err := startQEMU(r, name, size, tls("server"), "--nbd-server=addr.type=unix,tls-creds=tls,addr.path="+name+".sock",
			"--export=type=nbd,id=export,node-name=file,writable=on")
		if err != nil {
			return "", err
		}
		front = append(front, fmt.Sprintf("--blockdev=driver=nbd,node-name=%s,server.type=unix,server.path=%[1]s.sock,export=file,tls-creds=tls", name))
	}
	mountPoint, err := r.file("peer", 0)
	if err != nil {
		return "", err
	}
	// Over TCP the peer stalls on deep writes, so its replicas get Unix sockets.
	err = startQEMU(r, "peer-1", size, append(front,
		"--blockdev=driver=quorum,node-name=all,vote-threshold=1,read-pattern=fifo,children.0=file,children.1=peer-2,children.2=peer-3",
		"--export=type=fuse,id=export,node-name=all,writable=on,allow-other=off,mountpoint="+strings.ReplaceAll(mountPoint, ",", ",,"))...)
	if err != nil {
		return "", err
	}
	if device, err = r.finish("losetup", "--find", "--show", "--direct-io=on", mountPoint); err != nil {
		return "", err
	}
	r.undoWith("losetup", "--detach", device)
	return device, nil
}

// serializePeer makes the peer's device fit for a filesystem, by turning its direct I/O off.
// QEMU 7.2's FUSE export stores wrong bytes when it is sent several writes at once, which fio does not notice.
func serializePeer(r *rig, device string) error {
	_, err := r.output("losetup", "--direct-io=off", device)
	return err
}

// startQEMU runs a daemon that has an image, as the node named "file".
func startQEMU(r *rig, name string, size int64, args ...string) error {
	if _, err := r.file(name+".img", size); err != nil {
		return err
	}
	daemon := exec.Command("qemu-storage-daemon", append([]string{"--pidfile=" + name + ".pid",
		"--blockdev=driver=file,node-name=file,cache.direct=on,aio=native,filename=" + name + ".img"}, args...)...)
	daemon.Dir = r.dir
	if err := r.start(daemon, func() error { return daemon.Process.Signal(syscall.SIGTERM) }); err != nil {
		return err
	}
	return r.await(name, func() bool {
		_, err := os.Stat(r.path(name + ".pid"))
		return err == nil
	})
}
