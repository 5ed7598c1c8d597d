package released

import (
	"regexp"
	"strings"
	"testing"

	"github.com/ringproxy/ringproxy/internal/cli"
)

var (
	subcommandLine = regexp.MustCompile(`(?m)^  (\S+)`)
	flagLine       = regexp.MustCompile(`(?m)^ +(?:(-\w), )?(--[\w-]+)\S*( \S+)?  .*?(\(default .*\))?$`)
)

func TestReleasedCommandsAndFlagsRemain(t *testing.T) {
	stillOffers(t, "commands.txt", commandsUnder(t, "ringproxy"))
}

// commandsUnder reads the help, so a hidden command or flag counts as gone.
func commandsUnder(t *testing.T, command string) []string {
	var help strings.Builder
	if status := cli.Run(append(strings.Fields(command)[1:], "--help"), nil, &help, &help); status != 0 {
		t.Fatalf("%s --help: %s", command, &help)
	}
	section := func(heading string) string {
		_, text, _ := strings.Cut(help.String(), "\n"+heading+":\n")
		text, _, _ = strings.Cut(text, "\n\n")
		return text + "\n"
	}
	lines := []string{command}
	for _, m := range flagLine.FindAllStringSubmatch(section("Flags")+section("Global Flags"), -1) {
		short, long, takesValue, byDefault := m[1], command+" "+m[2], m[3] != "", m[4]
		if takesValue {
			long += " VALUE"
		}
		lines = append(lines, long)
		if short != "" {
			lines = append(lines, long+" (or "+short+")")
		}
		if byDefault != "" {
			lines = append(lines, long+" "+strings.ReplaceAll(byDefault, `"`, ""))
		}
	}
	for _, m := range subcommandLine.FindAllStringSubmatch(section("Available Commands"), -1) {
		lines = append(lines, commandsUnder(t, command+" "+m[1])...)
	}
	return lines
}
