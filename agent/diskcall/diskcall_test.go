package diskcall_test

import (
	"errors"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sluice-storage/sluice/agent/diskcall"
)

func TestAHungCallCostsOneWaitAndOnlyItsOwnQueue(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var queues diskcall.Queues
		answer := make(chan int)
		expect := func(queue string, work func() int, want int, wantErr error, wantWait time.Duration) {
			t.Helper()
			start := time.Now()
			got, err := diskcall.Do(&queues, queue, time.Minute, func() (int, error) { return work(), nil })
			if waited := time.Since(start); got != want || !errors.Is(err, wantErr) || waited != wantWait {
				t.Errorf("got %d, %v after %v; want %d, %v after %v", got, err, waited, want, wantErr, wantWait)
			}
		}
		seven := func() int { return 7 }
		expect("hung", func() int { return <-answer }, 0, diskcall.ErrTimeout, time.Minute)
		expect("hung", seven, 0, diskcall.ErrTimeout, 0)
		expect("sound", seven, 7, nil, 0)

		answer <- 1
		synctest.Wait()
		go expect("hung", func() int { time.Sleep(time.Second); return 2 }, 2, nil, time.Second)
		synctest.Wait()
		expect("hung", seven, 7, nil, time.Second)
	})
}

func TestAPanicBecomesAnError(t *testing.T) {
	_, err := diskcall.Do(new(diskcall.Queues), "a", time.Hour, func() (int, error) { panic("a bug") })
	if err == nil || !strings.Contains(err.Error(), "a bug") {
		t.Errorf("got %v", err)
	}
}
