package parse_test

import (
	"testing"

	"example.com/mirage-agent/pkg/parse"
	"example.com/mirage-agent/pkg/ruleset"
)

func TestSavedDefaultsKeepAnEffectsKey(t *testing.T) {
	keyOf := func(match string) string {
		t.Helper()
		rs, err := parse.Inputs([]parse.Input{{Name: "rules", Data: []byte("*filter\n-A INPUT " + match + "\nCOMMIT\n")}}, parse.Options{})
		if err != nil {
			t.Fatal(err)
		}
		steps := rs.Tables[0].Chain("INPUT").Rules[0].Steps
		return steps[len(steps)-1].(ruleset.Effect).Key
	}
	for _, c := range []struct {
		typed, saved string
		same         bool
	}{
		{"-m recent --hitcount 4 --update --seconds 60", "-m recent --update --seconds 60 --hitcount 4 --name DEFAULT --mask 255.255.255.255 --rsource", true},
		{"-m recent --set", "-m recent --set --name ssh --mask 255.255.255.255 --rsource", false},
		{"-m recent --set", "-m recent --set --name DEFAULT --mask 255.255.255.0 --rsource", false},
		{"-m connlimit --connlimit-above 5", "-m connlimit --connlimit-upto 5 --connlimit-mask 32", false},
		{"-s ::1 -m connlimit --connlimit-above 5", "-s ::1 -m connlimit --connlimit-above 5 --connlimit-mask 32", false},
		{"-m hashlimit --hashlimit-name a --hashlimit 5/m", "-m hashlimit --hashlimit-name a --hashlimit 5", false},
		{"-j SET --add-set s src --timeout 60 --exist", "-j SET --add-set s src --exist --timeout 60", true},
		{"-j TOS --set-tos 16", "-j TOS --set-tos Minimize-Delay", false},
		{"-j CLASSIFY --set-class 1:10", "-j CLASSIFY --set-class 0001:000a", false},
		{"-p tcp -j TPROXY --on-port 1 --tproxy-mark 1", "-p tcp -j TPROXY --on-port 1 --tproxy-mark 1/1", false},
		{"-m recent --set --rdest --rsource", "-m recent --set --rdest", false},
	} {
		if same := keyOf(c.typed) == keyOf(c.saved); same != c.same {
			t.Errorf("%q and %q: same = %v", c.typed, c.saved, same)
		}
	}
}
