package replication

import (
	"math/rand/v2"
	"time"

	"github.com/sluice-storage/sluice/internal/policy/bidding"
)

const (
	mbit = 1e6 / 8

	volumeCount   = 1000
	firstReplicas = 3
	users         = 256
	meanGap       = 300 * time.Second
	runFor        = 2 * time.Hour
	popularity    = 1.3
	copyRate      = 1.8 * mbit
)

// bandwidths are the backends', in Mbit/s.
var bandwidths = []bidding.BytesPerSecond{128, 19, 19, 18, 18, 18, 18, 18, 128, 19, 19, 18, 18, 18, 18, 18}

// A workload is what every policy is given in one run.
type workload struct {
	videos []video
	opens  []open
}

// A video is a volume that is read from end to end at a steady rate.
type video struct {
	rate     bidding.BytesPerSecond
	hold     time.Duration
	backends []int
}

func (v video) copyTime() time.Duration {
	return time.Duration(float64(v.hold) * float64(v.rate) / copyRate)
}

type open struct {
	at    time.Duration
	video int
}

func newWorkload(seed uint64) workload {
	random := rand.New(rand.NewPCG(seed, 0))
	var w workload
	for range volumeCount {
		w.videos = append(w.videos, video{
			rate:     bidding.BytesPerSecond((0.5 + 1.5*random.Float64()) * mbit),
			hold:     120*time.Second + time.Duration(random.Int64N(int64(360*time.Second))),
			backends: random.Perm(len(bandwidths))[:firstReplicas],
		})
	}
	// The users do not wait for one video to end before the next, so together they are one Poisson process.
	gap := func() time.Duration { return time.Duration(random.ExpFloat64() * float64(meanGap) / users) }
	zipf := rand.NewZipf(random, popularity, 1, volumeCount-1)
	for at := gap(); at < runFor; at += gap() {
		w.opens = append(w.opens, open{at, int(zipf.Uint64())})
	}
	return w
}
