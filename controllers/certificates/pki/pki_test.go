package pki

import (
	"bytes"
	"testing"
	"time"
)

var start = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)

type secrets struct {
	authority Pair
	agent     Credentials
}

// renew fails the test unless agents with the old credentials and agents with
// the new accept each other. It reports whether they changed.
func (s *secrets) renew(t *testing.T, now time.Time) bool {
	t.Helper()
	old := s.agent
	var err error
	if s.authority, err = RenewAuthority(now, s.authority); err != nil {
		t.Fatal(err)
	}
	if s.agent, err = RenewAgent(now, s.authority, old); err != nil {
		t.Fatal(err)
	}
	meetings := []Credentials{s.agent}
	if old.Cert != nil {
		meetings = append(meetings, Credentials{old.Pair, s.agent.Trust}, Credentials{s.agent.Pair, old.Trust})
	}
	for i, meeting := range meetings {
		if leaf, _ := verify(now, meeting); leaf == nil {
			t.Fatalf("on %v, meeting %d fails", now, i)
		}
	}
	return !bytes.Equal(old.Cert, s.agent.Cert) || !bytes.Equal(old.Trust, s.agent.Trust)
}

func TestAgentsAcceptEachOtherForFifteenYears(t *testing.T) {
	var s secrets
	authorities := map[string]bool{}
	for now := start; now.Before(start.AddDate(15, 0, 0)); now = now.AddDate(0, 0, 20) {
		s.renew(t, now)
		authorities[string(s.authority.Cert)] = true
	}
	if len(authorities) != 3 || !bytes.Equal(s.agent.Trust, s.authority.Cert) {
		t.Errorf("there were %d authorities, and the trust is\n%s", len(authorities), s.agent.Trust)
	}
}

func TestLostAuthorityIsReplacedInStepsADayApart(t *testing.T) {
	var s secrets
	s.renew(t, start)
	s.authority = Pair{}
	var steps []int
	for hour := range 100 {
		if s.renew(t, start.Add(time.Duration(hour+1)*time.Hour)) {
			steps = append(steps, hour)
		}
	}
	if len(steps) != 3 || [3]int(steps) != [3]int{0, 24, 48} || !bytes.Equal(s.agent.Trust, s.authority.Cert) {
		t.Errorf("the credentials changed at hours %v", steps)
	}
}

func TestCredentialsThatDoNotWorkAreReplacedAtOnce(t *testing.T) {
	var s secrets
	s.renew(t, start)
	for name, c := range map[string]struct {
		old Credentials
		now time.Time
	}{
		"expired":   {s.agent, start.AddDate(2, 0, 0)},
		"wrong key": {Credentials{Pair{s.agent.Cert, s.authority.Key}, s.agent.Trust}, start},
		"no trust":  {Credentials{Pair: s.agent.Pair}, start},
		"garbage":   {Credentials{Pair{[]byte("x"), []byte("y")}, []byte("z")}, start},
	} {
		next, err := RenewAgent(c.now, s.authority, c.old)
		if leaf, _ := verify(c.now, next); leaf == nil {
			t.Errorf("%s: the new credentials do not work: %v", name, err)
		}
	}
}
