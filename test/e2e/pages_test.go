package e2e

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// readManual returns the text of each page, by its path.
func readManual(t *testing.T) map[string]string {
	paths, _ := filepath.Glob("../../docs/*.md") // the patterns are valid
	internals, _ := filepath.Glob("../../docs/internals/*.md")

	pages := map[string]string{}
	for _, path := range slices.Concat(paths, internals, []string{"../../README.md"}) {
		text, err := os.ReadFile(path)
		if err != nil {
			t.Fatal(err)
		}
		pages[path] = string(text)
	}
	return pages
}

func TestTheManualsLinksLeadSomewhere(t *testing.T) {
	pages := readManual(t)
	hasHeading := func(text, anchor string) bool {
		return slices.ContainsFunc(regexp.MustCompile(`(?m)^#+ (.*)`).FindAllStringSubmatch(text, -1), func(heading []string) bool {
			plain := regexp.MustCompile(`[^\w -]`).ReplaceAllString(strings.ToLower(heading[1]), "")
			return strings.ReplaceAll(plain, " ", "-") == anchor
		})
	}

	for page, text := range pages {
		for _, link := range regexp.MustCompile(`\]\(([^)#]*)#?([^)]*)\)`).FindAllStringSubmatch(text, -1) {
			target := page
			if link[1] != "" {
				target = filepath.Join(filepath.Dir(page), link[1])
			}
			if _, err := os.Stat(target); err != nil || (link[2] != "" && !hasHeading(pages[target], link[2])) {
				t.Errorf("%s: %s leads nowhere", page, link[0])
			}
		}
	}
}

func TestEveryCauseIsInTheManual(t *testing.T) {
	manual := readManual(t)["../../docs/troubleshooting.md"]

	for file, keyword := range map[string]string{
		"bridge/internal/explain/keyword.go":    `(?:\w: +|return )"(\w+)"`,
		"cmd/snoopd/internal/receiver/judge.go": `(?m)^\t\w+ += "(\w+)"`,
	} {
		source, err := os.ReadFile("../../" + file)
		causes := regexp.MustCompile(keyword).FindAllStringSubmatch(string(source), -1)
		if err != nil || len(causes) < 10 {
			t.Fatalf("%s has %d causes: %v", file, len(causes), err)
		}

		for _, cause := range causes {
			if !strings.Contains(manual, "`"+cause[1]+"`") {
				t.Errorf("the manual lacks the cause %s", cause[1])
			}
		}
	}
}
