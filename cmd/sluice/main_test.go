package main

import (
	"net"
	"path/filepath"
	"strings"
	"testing"
)

// run has no cluster but what the flags name.
func run(t *testing.T, program, stdin string, args ...string) (output string, status int) {
	t.Setenv("KUBECONFIG", filepath.Join(t.TempDir(), "absent"))
	t.Setenv("KUBERNETES_SERVICE_HOST", "")
	var out strings.Builder
	root := invokedAs(program, args)
	root.SetIn(strings.NewReader(stdin))
	root.SetOut(&out)
	if err := root.ExecuteContext(t.Context()); err != nil {
		return out.String() + err.Error(), exitStatus(err)
	}
	return out.String(), 0
}

func TestWhatIsWrongIsSaidInOneLine(t *testing.T) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	closed := "https://" + listener.Addr().String()
	if err := listener.Close(); err != nil {
		t.Fatal(err)
	}
	check := func(line string, status int, want string) {
		t.Helper()
		if output, got := run(t, "sluice", "", strings.Fields(line)...); got != status || !strings.Contains(output, want) || strings.Contains(output, "\n") {
			t.Errorf("sluice %s: status %d, want %d and one line with %q:\n%s", line, got, status, want, output)
		}
	}
	for _, command := range []string{"status", "top", "explain db", "doctor", "recover", "recover --all", "recover --erase pvc-1"} {
		check(command, 1, "no cluster is configured")
		check(command+" --token none --server "+closed, 1, "cannot reach the cluster at "+closed)
		check(command+" --context absent", 1, `context "absent" does not exist`)
		check(command+" --kubeconfig /absent", 1, "/absent")
		check(command+" -o xml", 2, "table or json")
	}
	check("explain", 2, "name one volume")
	check("status db -A", 2, "not both")
	check("status -l a=b=c", 2, "--selector")
	check("top --interval 0s", 2, "100ms or more")
	check("recover --all pvc-1", 2, "not both")
	check("recover --all --erase", 2, "volumes that you name")
	check("recover --all --accept-loss", 2, "volumes that you name")
	check("recover pvc-1 --erase --accept-loss", 2, "brings nothing back")
	check("recover pvc-1 --from a", 2, "needs --accept-loss")
	check("recover pvc-1 pvc-2 --name shop/db", 2, "one volume")
	check("recover pvc-1 --name db", 2, "NAMESPACE/NAME")
	check("export /absent", 2, "name a replica's folder")
	check("export /absent "+t.TempDir()+"/db.img", 1, "no such file")
	check("export "+t.TempDir()+" "+t.TempDir()+"/db.img", 1, "not a replica's folder")
	check("export "+t.TempDir()+" "+t.TempDir(), 1, "exists")
}

func TestAsAPluginOfKubectl(t *testing.T) {
	if help, _ := run(t, "/bin/kubectl-sluice", "", "status", "--help"); !strings.Contains(help, "kubectl sluice status [VOLUME...]") {
		t.Errorf("the help does not say how to call it:\n%s", help)
	}
	if offered, _ := run(t, "/bin/kubectl_complete-sluice", "", "status", "-o", ""); !strings.HasPrefix(offered, "table\njson\n:") {
		t.Errorf("it offers:\n%s", offered)
	}
}
