package mount

import "strings"

// ReadOnlyView returns a second device that shows a volume's and refuses writes,
// making it if there is none. A device node on a read-only mount can still be written.
func ReadOnlyView(device string) (string, error) {
	views, err := viewsOf(device)
	if err != nil {
		return "", err
	}
	if len(views) > 0 {
		return views[0], nil
	}
	out, err := run("losetup", "--find", "--show", "--read-only", "--direct-io=on", "--", device)
	return strings.TrimSpace(out), err
}

// GrowViews gives a device's read-only views its size.
func GrowViews(device string) error {
	views, err := viewsOf(device)
	for _, view := range views {
		if _, err := run("losetup", "--set-capacity", view); err != nil {
			return err
		}
	}
	return err
}

// SyncDevice writes back what was written to a device through the page cache.
func SyncDevice(device string) error {
	_, err := run("sync", "--", device)
	return err
}

// RemoveViews removes a device's read-only views. One that is open goes at its last close.
func RemoveViews(device string) error {
	views, err := viewsOf(device)
	if err != nil || len(views) == 0 {
		return err
	}
	_, err = run("losetup", append([]string{"--detach"}, views...)...)
	return err
}

// viewsOf leaves out writable loop devices, which the kubelet puts on raw
// volumes to hold them open, and views that are already on their way out.
func viewsOf(device string) ([]string, error) {
	out, err := run("losetup", "--associated", device, "--list", "--noheadings", "--raw", "--output", "NAME,RO,AUTOCLEAR")
	if err != nil {
		return nil, err
	}
	var views []string
	for line := range strings.Lines(out) {
		if view, ok := strings.CutSuffix(line, " 1 0\n"); ok {
			views = append(views, view)
		}
	}
	return views, nil
}
