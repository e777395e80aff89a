package supervise

import (
	"bufio"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"
)

const (
	supervisorVariable = "SLUICE_TEST_SUPERVISOR"
	timeout            = 2 * time.Minute
)

func TestMain(m *testing.M) {
	if os.Getenv(supervisorVariable) == "" {
		os.Exit(m.Run())
	}
	code, err := Run(os.Args[1:], slog.New(slog.DiscardHandler))
	if err != nil {
		fmt.Println(err)
	}
	os.Exit(code)
}

type supervisor struct {
	*exec.Cmd
	output *bufio.Reader
}

// supervise gives the command an input that never ends, so that `read` waits for a signal.
func supervise(t *testing.T, argv ...string) *supervisor {
	cmd := exec.Command("/proc/self/exe", argv...)
	cmd.Env = append(os.Environ(), supervisorVariable+"=1")
	input, keepOpen, err := os.Pipe()
	check(t, err)
	output, printed, err := os.Pipe()
	check(t, err)
	cmd.Stdin, cmd.Stdout = input, printed
	check(t, cmd.Start())
	check(t, printed.Close())
	check(t, output.SetReadDeadline(time.Now().Add(timeout)))
	t.Cleanup(func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
		for _, f := range []*os.File{input, keepOpen, output} {
			_ = f.Close()
		}
	})
	return &supervisor{cmd, bufio.NewReader(output)}
}

func (s *supervisor) nextPID(t *testing.T) (pid int) {
	t.Helper()
	_, err := fmt.Fscanln(s.output, &pid)
	check(t, err)
	return pid
}

func (s *supervisor) exitCode() int {
	_ = s.Wait()
	return s.ProcessState.ExitCode()
}

// status returns a field of a process's status, or "" once it has been reaped.
func status(pid int, field string) string {
	text, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	if _, rest, ok := strings.Cut(string(text), "\n"+field+":"); ok {
		return strings.Fields(rest)[0]
	}
	return ""
}

func TestRestartsAndThenExitsWithTheCommand(t *testing.T) {
	s := supervise(t, "sh", "-c", `trap 'exit 7' TERM; echo $$; while :; do sleep 0.01; done`)
	for _, signal := range []syscall.Signal{syscall.SIGKILL, syscall.SIGTERM, syscall.SIGKILL, syscall.SIGKILL, syscall.SIGKILL} {
		check(t, syscall.Kill(s.nextPID(t), signal))
	}
	s.nextPID(t)
	check(t, s.Process.Signal(syscall.SIGTERM))
	if code := s.exitCode(); code != 7 {
		t.Errorf("the exit code is %d", code)
	}
}

func TestReportsTheSignalThatEndedTheCommand(t *testing.T) {
	s := supervise(t, "sh", "-c", `echo $$; read line`)
	s.nextPID(t)
	check(t, s.Process.Signal(syscall.SIGTERM))
	if code := s.exitCode(); code != 128+int(syscall.SIGTERM) {
		t.Errorf("the exit code is %d", code)
	}
}

func TestStopsDuringACrashLoop(t *testing.T) {
	s := supervise(t, "sh", "-c", `echo $$`)
	for range freeRestarts + 3 {
		s.nextPID(t)
	}
	check(t, s.Process.Signal(syscall.SIGTERM))
	if code := s.exitCode(); code != 0 && code != 128+int(syscall.SIGTERM) {
		t.Errorf("the exit code is %d", code)
	}
}

func TestReapsOrphans(t *testing.T) {
	s := supervise(t, "sh", "-c", `echo $$; (sleep 600 & echo $!); read line`)
	command, orphan := s.nextPID(t), s.nextPID(t)
	eventually(t, "the orphan is adopted", func() bool { return status(orphan, "PPid") == fmt.Sprint(s.Process.Pid) })
	check(t, syscall.Kill(orphan, syscall.SIGKILL))
	eventually(t, "the orphan is reaped", func() bool { return status(orphan, "State") == "" })
	if status(command, "State") == "" {
		t.Error("the orphan's end was taken for the command's")
	}
}

func TestCommandDiesWithItsSupervisor(t *testing.T) {
	s := supervise(t, "sh", "-c", `echo $$; read line`)
	command := s.nextPID(t)
	check(t, s.Process.Kill())
	eventually(t, "the command is dead", func() bool {
		state := status(command, "State")
		return state == "" || state == "Z"
	})
}

func TestCommandThatCannotStart(t *testing.T) {
	for says, argv := range map[string][]string{"no command": nil, "/no/such/agent": {"/no/such/agent"}} {
		s := supervise(t, argv...)
		if line, _ := s.output.ReadString('\n'); !strings.Contains(line, says) || s.exitCode() != 1 {
			t.Errorf("%q: it said %q", argv, line)
		}
	}
}

func TestPace(t *testing.T) {
	const ms = time.Millisecond
	var p pacer
	for i, run := range []struct{ lived, pause time.Duration }{
		{0, 0}, {0, 0}, {0, 0}, {0, 50 * ms}, {30 * ms, 70 * ms}, {900 * ms, 0}, {0, 400 * ms}, {0, 800 * ms},
		{0, time.Second}, {100 * ms, 900 * ms}, {time.Second, 0}, {0, 0},
	} {
		if got := p.after(run.lived); got != run.pause {
			t.Errorf("run %d, of %v, is followed by %v, want %v", i, run.lived, got, run.pause)
		}
	}
	for range 1000 {
		p.after(0)
	}
	if got := p.after(0); got != time.Second {
		t.Errorf("a long crash loop is paced by %v", got)
	}
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(timeout); !holds(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
