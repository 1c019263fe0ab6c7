package cluster

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func cardOf(run uint64) card {
	return card{Name: "n", Run: run, Shards: groupByHost([]Shard{{"h", 1}})}
}

func TestReportsBecomeEventsInAnyOrder(t *testing.T) {
	steps := map[string]func(*roster){
		"up":       func(r *roster) { r.present("n", "a:1", cardOf(1)) },
		"restart":  func(r *roster) { r.present("n", "a:1", cardOf(2)) },
		"bare":     func(r *roster) { r.present("n", "a:1", card{Run: 1}) },
		"shards":   func(r *roster) { r.told(cardOf(1)) },
		"farewell": func(r *roster) { r.told(card{Name: "n", Run: 1, Leaving: true}) },
		"down":     func(r *roster) { r.absent("n") },
		"wait":     func(*roster) { time.Sleep(2 * farewellGrace) },
	}
	for script, want := range map[string]string{
		"up up":                      "join",
		"up farewell down":           "join leave",
		"up down farewell":           "join leave",
		"up farewell up":             "join leave",
		"up farewell down restart":   "join leave join",
		"up down":                    "join fail",
		"up down up":                 "join",
		"up down wait up":            "join fail join",
		"up restart":                 "join fail join",
		"up down restart":            "join fail join",
		"up restart farewell":        "join fail join",
		"bare down shards":           "",
		"bare shards shards":         "join",
		"bare shards down wait bare": "join fail join",
	} {
		synctest.Test(t, func(t *testing.T) {
			var kinds []string
			r := newRoster("self", func(e Event) { kinds = append(kinds, e.Kind) })
			for step := range strings.FieldsSeq(script + " wait") {
				steps[step](r)
			}
			r.members() // Its lock orders the timers' writes before the read.
			if got := strings.Join(kinds, " "); got != want {
				t.Errorf("%q gives %q, want %q", script, got, want)
			}
		})
	}
}

func TestFailedNodesAreTriedUntilTheyAreForgotten(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRoster("self", func(Event) {})
		for _, name := range []string{"alive", "failed", "left"} {
			r.present(name, name+":1", cardOf(1))
		}
		r.absent("failed")
		r.told(card{Name: "left", Run: 1, Leaving: true})
		peers := []string{"alive:1", "new:1"}
		time.Sleep(time.Hour)
		if got := r.toContact(peers, time.Now()); !slices.Equal(got, []string{"failed:1", "new:1"}) {
			t.Errorf("after an hour: %q", got)
		}
		time.Sleep(forgetAfter)
		if got := r.toContact(peers, time.Now()); !slices.Equal(got, []string{"new:1"}) || len(r.members()) != 1 {
			t.Errorf("after a day: %q and %v", got, r.members())
		}
	})
}

func TestAFullRosterMakesRoomOnlyAtTheCostOfTheGone(t *testing.T) {
	r := newRoster("self", func(Event) {})
	for i := range maxMembers {
		r.present(fmt.Sprint(i), "a:1", cardOf(1))
	}
	if r.admit("new") == nil || r.admit("7") != nil {
		t.Error("a full roster must refuse new names, and only those")
	}
	r.told(card{Name: "7", Run: 1, Leaving: true})
	if err := r.admit("new"); err != nil || len(r.members()) != maxMembers-1 {
		t.Errorf("got %v with %d members", err, len(r.members()))
	}
}
