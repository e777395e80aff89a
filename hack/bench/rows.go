package main

import (
	"errors"
	"fmt"
	"log"
	"math"
	"slices"
	"sync"
)

// A system is one column of the results.
type system struct {
	name   string
	figure func(*figures) *float64
	// start makes a device or a file that has never been written, and lasts as long as the rig.
	start func(r *rig, size int64) (target string, err error)
	// filled is a target that has been written in full.
	filled string
}

// halved reports whether a system sits out every second round of a row, which keeps the whole run short.
func (s system) halved(w workload) bool {
	return s.name == "two" || !inMean(w.name) && (s.name == "raw" || s.name == "limit")
}

func (o options) chooseSystems(nodes func() (*sluice, error)) []system {
	volume := func(replicas int) func(*rig, int64) (string, error) {
		return func(r *rig, size int64) (string, error) {
			s, err := nodes()
			if err != nil {
				return "", err
			}
			return s.volume(r, replicas, size, "")
		}
	}
	return slices.DeleteFunc([]system{
		{name: "raw", figure: func(f *figures) *float64 { return &f.Raw }, start: func(r *rig, size int64) (string, error) { return r.file("raw.img", size) }},
		{name: "limit", figure: func(f *figures) *float64 { return &f.Limit }, start: func(r *rig, size int64) (string, error) { return startMemdisk(r, size, 0) }},
		{name: "peer", figure: func(f *figures) *float64 { return &f.Peer }, start: startPeer},
		{name: "sluice", figure: func(f *figures) *float64 { return &f.Sluice }, start: volume(3)},
		{name: "two", figure: func(f *figures) *float64 { return &f.Two }, start: volume(2)},
	}, func(s system) bool { return !o.systems.MatchString(s.name) })
}

func measureRows(r *rig, o options) (all results, err error) {
	nodes := sync.OnceValues(func() (*sluice, error) { return startSluice(r) })
	systems, chosen := o.chooseSystems(nodes), o.choose(slices.Concat(workloads, furtherWorkloads))
	if len(systems) == 0 || len(chosen) == 0 {
		return all, errors.New("-rows or -systems matches nothing")
	}
	if _, err := findPostgres(); err != nil && o.rows.MatchString(database) {
		return all, err
	}
	for i := range systems {
		s := &systems[i]
		log.Println("setting up", s.name)
		if s.filled, err = s.start(r, volumeSize); err == nil && chosen[0].name != database {
			err = fill(r, s.filled)
		}
		if err != nil {
			return all, fmt.Errorf("setting up %s: %w", s.name, err)
		}
	}
	if o.profile {
		s, err := nodes()
		if err == nil {
			err = s.profile(o.out)
		}
		if err != nil {
			return all, err
		}
	}
	for _, w := range chosen {
		log.Println("measuring", w.name)
		if err := all.measure(r, o, w, systems); err != nil {
			return all, fmt.Errorf("measuring %s: %w", w.name, err)
		}
	}
	return all, nil
}

// A turn is one run.
type turn func() (sample, error)

// measure adds a row.
func (all *results) measure(r *rig, o options, w workload, systems []system) error {
	var turns []turn
	var halved []int
	for i, s := range systems {
		t, err := s.prepare(r, o, w)
		if err != nil {
			return fmt.Errorf("setting up %s: %w", s.name, err)
		}
		if turns = append(turns, t); s.halved(w) {
			halved = append(halved, i)
		}
	}
	// The machine's speed has drifted since the row of the filled volume, so that takes turns here too.
	ours := slices.IndexFunc(systems, func(s system) bool { return s.name == "sluice" })
	if w.name == freshCommits && ours >= 0 {
		turns = append(turns, func() (sample, error) { return workload{options: committing}.run(r, o.length, systems[ours].filled) })
	}
	runs, err := interleave(o.rounds, len(turns), func(i int) (sample, error) { return turns[i]() }, halved...)
	if err != nil {
		return err
	}
	if len(runs) > len(systems) {
		all.freshToFilled = runs[ours].against(runs[len(systems)])
	}
	next := row{Name: w.name, Unit: w.unit}
	for i, s := range systems {
		m := runs[i].medians()
		*s.figure(&next.figures), *s.figure(&next.P99), *s.figure(&next.CPU) = math.Round(m.rate), math.Round(m.p99), math.Round(m.cpu)
	}
	all.Rows = append(all.Rows, next)
	return nil
}

func (s system) prepare(r *rig, o options, w workload) (turn, error) {
	switch w.name {
	case freshCommits:
		return func() (sample, error) {
			own, target, err := s.startApart(r, volumeSize)
			if err != nil {
				return sample{}, err
			}
			result, err := w.run(own, o.length, target)
			return result, errors.Join(err, own.close())
		}, nil
	case database:
		own, device, err := s.startApart(r, databaseSize)
		if err == nil && s.name == "peer" {
			err = serializePeer(own, device)
		}
		if err != nil {
			return nil, err
		}
		if s.name == "raw" {
			device = ""
		}
		server, err := startPostgres(own, device)
		return func() (sample, error) { return server.run(o.length) }, err
	}
	return func() (sample, error) { return w.run(r, o.length, s.filled) }, nil
}

// startApart makes a further target, in a rig of its own.
func (s system) startApart(r *rig, size int64) (own *rig, target string, err error) {
	if own, err = r.inner(); err == nil {
		target, err = s.start(own, size)
	}
	return own, target, err
}
