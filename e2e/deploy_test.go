package e2e

import (
	"encoding/json"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/ringproxy/ringproxy/internal/testenv"
)

func TestTheDeployedConfigurationsAndAlertsPassTheirChecks(t *testing.T) {
	t.Parallel()
	testenv.Need(t, "promtool")
	deploy, err := filepath.Abs("../deploy")
	testenv.Check(t, err)
	for _, dir := range []string{"compose", "kubernetes", "systemd"} {
		status, _, complaint := runBinary(t, "", "check", "-c", filepath.Join(deploy, dir, "ringproxy.yaml"))
		equal(t, complaint, status, 0)
	}
	contains(t, tool(t, "", "promtool", "test", "rules", deploy+"/prometheus/alerts_test.yml"), "SUCCESS")
	contains(t, tool(t, "", "promtool", "check", "config", "--syntax-only", deploy+"/compose/prometheus.yml"), "SUCCESS")
}

func dashboardQueries(t *testing.T) (queries []string) {
	var dashboard struct {
		Panels []struct{ Targets []struct{ Expr string } }
	}
	testenv.Check(t, json.Unmarshal([]byte(readFile(t, "../deploy/grafana/dashboard.json")), &dashboard))
	for _, panel := range dashboard.Panels {
		equal(t, "a panel has queries", len(panel.Targets) > 0, true)
		for _, target := range panel.Targets {
			queries = append(queries, strings.NewReplacer("$pool", "p", "$__rate_interval", "1m").Replace(target.Expr))
		}
	}
	return queries
}

func TestTheDashboardAndTheAlertsFindTheirMetricsInPrometheus(t *testing.T) {
	t.Parallel()
	if testing.Short() {
		t.Skip("Prometheus takes five seconds to start scraping")
	}
	testenv.Need(t, "prometheus")
	two := addrsOf(startShards(t, 2))
	f := startAt(t, two, migrateFrom(two[:1]))
	c, query := f.dial(), startPrometheus(t, f)
	names := regexp.MustCompile(`ringproxy_\w+`).FindAllString(readFile(t, "../deploy/prometheus/alerts.yml"), -1)
	for _, expr := range append(dashboardQueries(t), names...) {
		testenv.Eventually(t, "there are figures for "+expr, func() bool {
			time.Sleep(20 * time.Millisecond)
			c.Send("SET k v", "GET k", "LPOP k", "KEYS none")
			c.Expect("+OK", "$1 v", "-WRONGTYPE ...", "*0")
			answer := query(expr)
			return strings.Contains(answer, `"value":`) && !strings.Contains(answer, `"NaN"`)
		})
	}
}
