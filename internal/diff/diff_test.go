package diff

import (
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

func TestBlamesTheSuspectAmongEqualLines(t *testing.T) {
	got := Unified("my rules", Align("a\na\na\n", "a\na\n", func(start, _ int) bool { return start == 2 }))
	if want := "--- \"my rules\"\n+++ \"my rules\"\n@@ -1,3 +1,2 @@\n a\n-a\n a\n"; got != want {
		t.Errorf("got\n%swant\n%s", got, want)
	}
}

func TestPatchAppliesRandomDiffs(t *testing.T) {
	if _, err := exec.LookPath("patch"); err != nil {
		t.Skip("patch is not installed")
	}
	random := rand.New(rand.NewPCG(1, 2))
	path := filepath.Join(t.TempDir(), "text")
	for range 100 {
		var before, after string
		for range random.IntN(40) {
			line := []string{"a\n", "b\n", "c\r\n", "\n", "-- d\n"}[random.IntN(5)]
			before += line
			after += []string{"", "new\n", line}[min(2, random.IntN(12))]
		}
		before += []string{"", "end"}[random.IntN(2)]
		after += []string{"", "end"}[random.IntN(2)]
		if before == after {
			continue
		}
		if err := os.WriteFile(path, []byte(before), 0o600); err != nil {
			t.Fatal(err)
		}
		text := Unified("text", Align(before, after, func(_, _ int) bool { return random.IntN(20) == 0 }))
		cmd := exec.Command("patch", "--fuzz=0", "--force", path)
		cmd.Stdin = strings.NewReader(text)
		output, err := cmd.CombinedOutput()
		if got, _ := os.ReadFile(path); err != nil || string(got) != after || strings.Contains(string(output), "offset") {
			t.Fatalf("%q became %q, want %q: %v\n%s%s", before, got, after, err, output, text)
		}
	}
}
