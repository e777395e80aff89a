package inspect

import (
	"cmp"
	"fmt"
	"io"
	"math"
	"os"
	"slices"
	"strings"

	"golang.org/x/term"
	"k8s.io/utils/ptr"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/cli/textual"
	"github.com/sluice-storage/sluice/internal/admission"
	"github.com/sluice-storage/sluice/internal/policy/placement"
)

// Contracts is the volumes, the workflows and the notes.
func (s Status) Contracts() string {
	tables := only(len(s.Volumes)+len(s.Workflows) == 0, s.none())
	if len(s.Volumes) > 0 {
		tables = append(tables, s.contractTable())
	}
	if len(s.Workflows) > 0 {
		tables = append(tables, s.workflowTable())
	}
	return strings.Join(tables, "\n") + textual.Notes(s.Notes)
}

// contractTable is each promise beside what is delivered, and then what is amiss. A
// promise that no volume has gets no columns.
func (s Status) contractTable() string {
	latency := slices.ContainsFunc(s.Volumes, func(v Volume) bool { return v.Contract.Latency != nil })
	availability := slices.ContainsFunc(s.Volumes, func(v Volume) bool { return v.Contract.Availability > 0 })
	flushing := slices.ContainsFunc(s.Volumes, func(v Volume) bool { return v.flushes() != nil })
	rows := [][]string{slices.Concat(
		[]string{"VOLUME", "STATE", "IN-SYNC", "SIZE", "USED", "BANDWIDTH", "DELIVERED", "IOPS", "DELIVERED"},
		only(flushing, flushHeadings...),
		only(latency, "LATENCY", "ON-TIME"), only(availability, "AVAILABILITY", "EXPECTED"),
	)}
	var amiss string
	for _, v := range s.Volumes {
		c, d := v.Contract, ptr.Deref(v.Delivered, Delivered{})
		rows = append(rows, slices.Concat(
			[]string{
				s.nameOf(v), v.State, v.inSync(), space(v.SizeBytes), space(v.UsedBytes),
				bounds(placement.BytesPerSecond(c.Bandwidth.Floor()), placement.BytesPerSecond(c.Bandwidth.Ceiling())), v.measured(bandwidth(d.bandwidth())),
				bounds(c.IOPS.Reserved, c.IOPS.Limit), v.measured(whole(d.iops())),
			},
			only(flushing, v.flushes().cells()...),
			only(latency, target(c.Latency), onTime(d)),
			only(availability, nines(&c.Availability), nines(v.Availability)),
		))
		for _, message := range v.messages() {
			amiss += "\n" + textual.Plain(s.nameOf(v)+": "+message) + "\n"
		}
	}
	return textual.Table(rows) + amiss
}

// Frame is Busiest for out. It takes the place of the last one on a terminal, and follows it elsewhere.
func (s Status) Frame(out io.Writer) string {
	const homeAndClear = "\x1b[H\x1b[J"
	if file, ok := out.(*os.File); ok {
		if _, height, err := term.GetSize(int(file.Fd())); err == nil {
			return homeAndClear + s.Busiest(height-1)
		}
	}
	return s.Busiest(0) + "\n"
}

// Busiest is the volumes and then the backends, the busiest first, in no more than
// so many lines if there is room for a few of each. Zero is no limit.
func (s Status) Busiest(lines int) string {
	volumes, backends := s.volumeRows(), s.backendRows()
	notes := textual.Notes(s.Notes)
	if room := lines - strings.Count(notes, "\n") - 1; lines > 0 {
		backends = clip(backends, max(room/2, room-len(volumes)))
		volumes = clip(volumes, room-len(backends))
	}
	text := textual.Table(volumes)
	if len(s.Volumes) == 0 {
		text = s.none()
	}
	if len(s.Backends) > 0 {
		text += "\n" + textual.Table(backends)
	}
	return text + notes
}

func (s Status) volumeRows() [][]string {
	rows := [][]string{append([]string{"VOLUME", "STATE", "NODE", "READ", "WRITE", "IOPS", "FLOOR"}, flushHeadings...)}
	rate := func(v Volume) float64 { return ptr.Deref(v.Delivered, Delivered{ReadBytesPerSecond: -1}).bandwidth() }
	for _, v := range slices.SortedStableFunc(slices.Values(s.Volumes), func(a, b Volume) int { return cmp.Compare(rate(b), rate(a)) }) {
		d, nodes := ptr.Deref(v.Delivered, Delivered{}), strings.Join(v.Nodes, "")
		if len(v.Nodes) > 1 {
			nodes = fmt.Sprint(len(v.Nodes), " nodes")
		}
		rows = append(rows, append([]string{
			s.nameOf(v), v.State, nodes,
			v.measured(bandwidth(d.ReadBytesPerSecond)), v.measured(bandwidth(d.WriteBytesPerSecond)), v.measured(whole(d.iops())), floorsOf(v.Contract),
		}, v.flushes().cells()...))
	}
	return rows
}

func (s Status) backendRows() [][]string {
	rows := [][]string{{"BACKEND", "STATE", "NODE", "BUSY", "REAL-TIME", "REPAIR", "FLOORS", "REPLICAS", "SPACE"}}
	busy := func(b Backend) int32 {
		load := ptr.Deref(b.Load, Load{})
		return load.RealTimePercent + load.BestEffortPercent + load.BackgroundPercent
	}
	percent := func(n int32) string { return fmt.Sprint(n, "%") }
	for _, b := range slices.SortedStableFunc(slices.Values(s.Backends), func(a, b Backend) int { return cmp.Compare(busy(b), busy(a)) }) {
		load := []string{"", "", ""}
		if b.Load != nil {
			load = []string{percent(busy(b)), percent(b.Load.RealTimePercent), percent(b.Load.BackgroundPercent)}
		}
		rows = append(rows, slices.Concat([]string{b.Name, b.State, b.Node}, load, []string{
			percent(b.FirmPercent), fmt.Sprint(b.Replicas), fmt.Sprintf("%v/%v", placement.Bytes(b.ReservedBytes), placement.Bytes(b.CapacityBytes)),
		}))
	}
	return rows
}

// clip keeps the heading, and ends with a count of what it cuts.
func clip(rows [][]string, most int) [][]string {
	most = max(most, 3)
	if len(rows) <= most {
		return rows
	}
	return append(rows[:most-1], []string{fmt.Sprintf("and %d more", len(rows)-most+1)})
}

func (s Status) none() string {
	if s.scope.Namespace == "" {
		return "No volumes.\n"
	}
	return fmt.Sprintf("No volumes in the namespace %s. -A shows all namespaces.\n", textual.Plain(s.scope.Namespace))
}

func (s Status) nameOf(v Volume) string { return s.qualified(v.Namespace, v.Name) }

func (s Status) qualified(namespace, name string) string {
	if s.scope.Namespace == "" {
		return namespace + "/" + name
	}
	return name
}

// messages has a change that is not in force, even beside something graver.
func (v Volume) messages() []string {
	messages := only(v.Message != "", v.Message)
	for _, c := range v.Unapplied {
		if c.Message != v.Message {
			messages = append(messages, c.Message)
		}
	}
	return messages
}

// inSync leaves out the replicas that have been given up.
func (v Volume) inSync() string {
	count := map[api.ReplicaState]int{}
	for _, replica := range v.Replicas {
		count[replica.State]++
	}
	all := max(len(v.Replicas)-count[api.ReplicaRetiring], int(v.Contract.Replicas.Min))
	if all == 0 {
		return ""
	}
	return fmt.Sprintf("%d/%d", count[api.ReplicaInSync], all)
}

func space(bytes int64) string {
	if bytes == 0 {
		return ""
	}
	return placement.Bytes(bytes).String()
}

func (v Volume) measured(figure string) string {
	if v.Delivered == nil {
		return ""
	}
	return figure
}

func only(wanted bool, cells ...string) []string {
	if !wanted {
		return nil
	}
	return cells
}

func bounds[T ~int64](floor, ceiling T) string {
	switch {
	case floor > 0 && ceiling > 0:
		return fmt.Sprintf("%v to %v", floor, ceiling)
	case floor > 0:
		return fmt.Sprintf("from %v", floor)
	case ceiling > 0:
		return fmt.Sprintf("up to %v", ceiling)
	}
	return ""
}

func floorsOf(c api.Contract) string {
	floors := admission.Floors(c)
	return strings.Join(slices.Concat(only(floors.Bandwidth > 0, floors.Bandwidth.String()), only(floors.IOPS > 0, floors.IOPS.String())), ", ")
}

func bandwidth(rate float64) string { return placement.BytesPerSecond(rate).String() }

func whole(rate float64) string { return fmt.Sprintf("%.0f", rate) }

func target(latency *api.Latency) string {
	if latency == nil {
		return ""
	}
	return fmt.Sprintf("%s in %v", textual.Percent(latency.Percentile), latency.Within.Duration)
}

func onTime(d Delivered) string {
	if d.OnTimePercent == nil {
		return ""
	}
	return textual.Percent(math.Floor(*d.OnTimePercent*100) / 100)
}

func nines(percent *float64) string {
	if percent == nil || *percent == 0 {
		return ""
	}
	return textual.Percent(*percent)
}
