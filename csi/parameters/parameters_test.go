package parameters

import (
	"encoding/json"
	"strings"
	"testing"
)

func TestParse(t *testing.T) {
	class, err := Parse(map[string]string{
		"bandwidth.reserved": "100M", "bandwidth.limit": "0.5Gi", "iops.reserved": "500", "iops.limit": "5000",
		"availability": "99.99", "latency.percentile": "99.9", "latency.within": "10ms",
		"weight": "7", "admission": "Soft", "readPercent": "0", "replicas.max": "4", "fsType": "xfs",
		"backendSelector.matchLabels.example.com/tier": "ssd", ClaimName: "db",
	})
	got, _ := json.Marshal(class)
	const want = `{"Contract":{"bandwidth":{"reserved":"100M","limit":"512Mi"},"iops":{"reserved":500,"limit":5000},"weight":7,"admission":"Soft",` +
		`"availability":99.99,"latency":{"percentile":99.9,"within":"10ms"},"readPercent":0,` +
		`"replicas":{"min":2,"max":4},"backendSelector":{"matchLabels":{"example.com/tier":"ssd"}}},"FSType":"xfs"}`
	if err != nil || string(got) != want {
		t.Errorf("got %s, %v\nwant %s", got, err, want)
	}
}

func TestRefusals(t *testing.T) {
	for input, want := range map[string]string{
		"bandwith.limit=1Mi":                         `unknown parameter "bandwith.limit"; did you mean "bandwidth.limit"?`,
		"iopsLimit=1":                                `"iops.limit"?`,
		"fstype=xfs":                                 `"fsType"?`,
		"replicas=3":                                 `"replicas.min"?`,
		"replica.max=3":                              `"replicas.max"?`,
		"backendSelector=ssd":                        `"backendSelector.matchLabels.KEY"?`,
		"backendSelector.matchLabel.tier=ssd":        `"backendSelector.matchLabels.tier"?`,
		"backendSelector.matchLabels.tier=a,b":       "not a valid label",
		"backendSelector.matchLabels.=a":             "not a valid label",
		"bandwidth.limit=10MB":                       `bandwidth.limit is "10MB"`,
		"bandwidth.limit=0":                          "from 4Ki",
		"bandwidth.reserved=100m":                    `bandwidth.reserved is "100m"`,
		"bandwidth.reserved=-1":                      `bandwidth.reserved is "-1"`,
		"bandwidth.reserved=1Ei":                     "to 1Ti",
		"iops.limit=1.5":                             "whole number",
		"readPercent=101":                            "from 0 to 100",
		"replicas.min=4294967297":                    "from 1 to 8",
		"availability=100":                           "below 100",
		"availability=NaN":                           "below 100",
		"latency.within=10":                          "such as 10ms",
		"latency.percentile=99":                      "given together",
		"weight=0":                                   "from 1 to 10000",
		"admission=soft":                             "Firm or Soft",
		"fsType=btrfs":                               "ext4 or xfs",
		"bandwidth.reserved=2Mi bandwidth.limit=1Mi": "bandwidth.reserved (2Mi) must not be above bandwidth.limit (1Mi)",
		"iops.reserved=2 iops.limit=1":               "iops.reserved (2) must not be above",
		"replicas.max=1":                             "replicas.min (2) must not be above replicas.max (1)",
		"fsType=fat iops.limit=0":                    "ext4 or xfs; parameter iops.limit",
	} {
		parameters := map[string]string{}
		for pair := range strings.FieldsSeq(input) {
			name, value, _ := strings.Cut(pair, "=")
			parameters[name] = value
		}
		if _, err := Parse(parameters); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %s", input, err, want)
		}
	}
}
