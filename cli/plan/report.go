package plan

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/sluice-storage/sluice/cli/textual"
)

// A Report is the answer for each volume, in the order of the input.
type Report struct {
	Volumes []Volume `json:"volumes"`
	// Notes say what had to be assumed.
	Notes []string `json:"notes,omitempty"`
}

// A Volume is where one would go and what it would cost, or why it is refused.
type Volume struct {
	Name      string `json:"name"`
	Namespace string `json:"namespace"`
	Admitted  bool   `json:"admitted"`
	// Reason is empty for an admitted volume. Otherwise it is the controller's
	// message, and Code the reason of its Admitted condition.
	Reason string `json:"reason"`
	Code   string `json:"code,omitempty"`
	// Replicas are the names of backends.
	Replicas []string `json:"replicas"`
	// Availability is a percentage.
	Availability float64 `json:"availability"`
	// ReadCost and WriteCost are for a million requests, the others for a month.
	ReadCost    float64 `json:"readCost"`
	WriteCost   float64 `json:"writeCost"`
	StorageCost float64 `json:"storageCost"`
	MonthlyCost float64 `json:"monthlyCost"`
	// ReadPlan is there for a volume with a latency target.
	ReadPlan *ReadPlan `json:"readPlan,omitempty"`
}

// A ReadPlan is how reads are sent, and what percentage is expected within the target's time.
type ReadPlan struct {
	Percentile float64 `json:"percentile"`
	Within     string  `json:"within"`
	Chains     []Chain `json:"chains"`
	// target is above Percentile where writes make up the rest.
	target float64
}

// A Chain is how a percentage of the reads is sent.
type Chain struct {
	Percent float64 `json:"percent"`
	Asks    []Ask   `json:"asks"`
}

// An Ask sends a read to a backend if it is still unanswered after a time.
type Ask struct {
	Backend string `json:"backend"`
	After   string `json:"after"`
}

// Err is nil if every volume is admitted.
func (r Report) Err() error {
	if refused := slices.DeleteFunc(slices.Clone(r.Volumes), func(v Volume) bool { return v.Admitted }); len(refused) > 0 {
		return fmt.Errorf("volumes refused: %d of %d", len(refused), len(r.Volumes))
	}
	return nil
}

// Text is the report for people: a row for each volume, and then the reasons.
func (r Report) Text() string {
	rows := [][]string{{"VOLUME", "ADMITTED", "REPLICAS", "AVAILABILITY", "1M READS", "1M WRITES", "STORAGE/MONTH"}}
	var reasons []string
	for _, v := range r.Volumes {
		name := strings.TrimPrefix(v.Namespace+"/", "default/") + v.Name
		if !v.Admitted {
			rows = append(rows, []string{name, "no", "", "", "", "", ""})
			reasons = append(reasons, fmt.Sprintf("%s is refused: %s\n", name, textual.Plain(v.Reason)))
			continue
		}
		rows = append(rows, []string{name, "yes", strings.Join(v.Replicas, ","),
			textual.Percent(v.Availability), money(v.ReadCost), money(v.WriteCost), money(v.StorageCost)})
		if v.ReadPlan != nil {
			reasons = append(reasons, v.ReadPlan.explain(name))
		}
	}
	return strings.Join(slices.Insert(reasons, 0, textual.Table(rows)), "\n") + textual.Notes(r.Notes)
}

func (p ReadPlan) explain(volume string) string {
	text := fmt.Sprintf("%s answers %s of reads within %s", volume, textual.Percent(p.Percentile), p.Within)
	if p.Percentile < p.target-1e-6 {
		text += fmt.Sprintf(", which with its writes makes %s of all requests", textual.Percent(p.target))
	}
	text += ":\n"
	for _, chain := range p.Chains {
		text += fmt.Sprintf("  %.4g%% ask %s", chain.Percent, chain.Asks[0].Backend)
		for _, ask := range chain.Asks[1:] {
			if ask.After == "0s" {
				text += " and " + ask.Backend
			} else {
				text += fmt.Sprintf(", then %s if unanswered after %s", ask.Backend, ask.After)
			}
		}
		text += "\n"
	}
	return text
}

// money has two decimals, or as many as a small amount needs for two digits.
func money(amount float64) string {
	return strconv.FormatFloat(amount, 'f', max(2, 1-int(math.Floor(math.Log10(cmp.Or(amount, 1))))), 64)
}
