package engine

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"example.com/mirage-agent/pkg/space"
)

var source, destination = space.NewDim(1, 8), space.NewDim(2, 8)

func entry(decision string, sLo, sHi, dLo, dHi uint64) Entry {
	return Entry{Decision: decision, Condition: space.Where(
		space.Term{Dim: source, Set: space.Range(sLo, sHi)}, space.Term{Dim: destination, Set: space.Range(dLo, dHi)})}
}

// boxesOf prints a condition as the paper does, with one interval in each field.
func boxesOf(e Entry) string {
	var boxes []string
	for _, box := range e.Condition {
		for _, s := range box.Get(source) {
			for _, d := range box.Get(destination) {
				boxes = append(boxes, fmt.Sprintf("%d-%d×%d-%d", s.Lo.Low, s.Hi.Low, d.Lo.Low, d.Hi.Low))
			}
		}
	}
	if e.Shadowed {
		boxes = append(boxes, "shadowed")
	}
	if e.Redundant {
		boxes = append(boxes, "redundant")
	}
	return strings.Join(boxes, " ")
}

func wantList(t *testing.T, step string, entries []Entry, want ...string) {
	t.Helper()
	got := make([]string, len(entries))
	for i, e := range entries {
		got[i] = boxesOf(e)
	}
	if !slices.Equal(got, want) {
		t.Errorf("%s:\n got %q\nwant %q", step, got, want)
	}
}

func table1() []Entry {
	return []Entry{
		entry("deny", 1, 30, 20, 45),
		entry("accept", 20, 60, 25, 35),
		entry("accept", 40, 70, 20, 45),
		entry("deny", 15, 45, 25, 30),
		entry("accept", 25, 45, 20, 40),
	}
}

func TestPaperExclusion(t *testing.T) {
	later := entry("accept", 1, 50, 1, 50)
	for _, c := range []struct {
		earlier Entry
		want    string
	}{
		{entry("deny", 80, 100, 1, 50), "1-50×1-50"},
		{entry("deny", 1, 60, 1, 30), "1-50×31-50"},
		{entry("deny", 1, 60, 20, 30), "1-50×1-19 1-50×31-50"},
		{entry("deny", 10, 40, 20, 30), "1-9×1-50 41-50×1-50 10-40×1-19 10-40×31-50"},
		{entry("deny", 1, 60, 1, 60), ""},
	} {
		got := Exclusion(later, c.earlier)
		if boxesOf(got) != c.want || got.Decision != "accept" {
			t.Errorf("without %s: got %s %s, want accept %s", boxesOf(c.earlier), got.Decision, boxesOf(got), c.want)
		}
	}
}

func TestExclusionTakesBoxesAwayInTurn(t *testing.T) {
	halves := Entry{Condition: slices.Concat(entry("", 1, 25, 1, 50).Condition, entry("", 26, 50, 1, 50).Condition)}
	if got := Exclusion(entry("accept", 1, 50, 1, 50), halves); len(got.Condition) != 0 {
		t.Errorf("two halves left %s", boxesOf(got))
	}
}

func TestPaperDetection(t *testing.T) {
	const r1, r2, r3 = "1-30×20-45", "31-60×25-35", "61-70×20-45 40-60×20-24 40-60×36-45"
	result := []string{r1, r2, r3, "shadowed", "31-39×20-24 31-39×36-40"}
	l := newEntryList(table1())
	for i, want := range [][]string{
		{r1, r2, "40-70×20-45", "31-45×25-30", "31-45×20-40"},
		{r1, r2, r3, "shadowed", "31-45×20-24 31-45×36-40"},
		result,
		result,
	} {
		l.excludeFromLater(i, func(Entry, Entry) bool { return true })
		wantList(t, fmt.Sprint("step ", i+1), l.entries, want...)
	}
	wantList(t, "Detection", Detection(table1()), result...)
}

func TestPaperCompleteDetection(t *testing.T) {
	const r1, r2, r3 = "1-30×20-45", "31-60×25-35", "40-70×20-45"
	l := newEntryList(table1())
	l.firstPhase(0)
	wantList(t, "phase 1, step 1", l.entries, r1, r2, r3, "15-45×25-30", "31-45×20-40")
	for i := 1; i < 4; i++ {
		l.firstPhase(i)
		wantList(t, fmt.Sprint("phase 1, step ", i+1), l.entries, r1, r2, r3, "15-30×25-30", "31-45×20-40")
	}
	result := []string{r1, "redundant", r3, "shadowed", "31-39×20-40"}
	for i, want := range [][]string{
		{r1, r2, r3, "shadowed", "31-45×20-40"},
		{r1, "redundant", r3, "shadowed", "31-45×20-40"},
		result, result, result,
	} {
		if got := TestRedundancy(l.entries, i); got != (i == 1) {
			t.Errorf("testRedundancy(R%d) = %v", i+1, got)
		}
		l.secondPhase(i)
		wantList(t, fmt.Sprint("phase 2, step ", i+1), l.entries, want...)
	}
	input := table1()
	wantList(t, "CompleteDetection", CompleteDetection(input), result...)
	wantList(t, "its input", input, r1, "20-60×25-35", r3, "15-45×25-30", "25-45×20-40")
}

// The two lists with which the paper shows that comparing pairs of rules is not enough.
func TestPaperRelatedWork(t *testing.T) {
	bySource := func(decision string, lo, hi uint64) Entry { return entry(decision, lo, hi, 0, 0) }
	partlyHidden := []Entry{bySource("deny", 10, 50), bySource("accept", 40, 70), bySource("accept", 50, 80)}
	wantList(t, "Detection", Detection(partlyHidden), "10-50×0-0", "51-70×0-0", "71-80×0-0")
	wantList(t, "CompleteDetection", CompleteDetection(partlyHidden), "10-50×0-0", "redundant", "51-80×0-0")

	union := []Entry{bySource("accept", 10, 50), bySource("accept", 40, 90), bySource("deny", 30, 80)}
	wantList(t, "union", CompleteDetection(union), "10-50×0-0", "51-90×0-0", "shadowed")
}
