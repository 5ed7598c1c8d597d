package topology

import "testing"

func FuzzMarksSurviveBeingStored(f *testing.F) {
	f.Add("01>02 done")
	f.Add("")
	f.Fuzz(func(t *testing.T, text string) {
		if mark := ParseMark(text); ParseMark(mark.String()) != mark {
			t.Fatalf("%+v is read back as %+v", mark, ParseMark(mark.String()))
		}
	})
}
