//go:build linux

package e2e

import (
	"bytes"
	"context"
	"encoding/json"
	"flag"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/ringproxy/ringproxy/internal/testenv"
)

var screenshots = flag.String("screenshots", "", "a directory for pictures of the status page")

// A browser is headless Chromium, driven by WebDriver.
type browser struct {
	t   *testing.T
	url string
}

type object = map[string]any

func startBrowser(t *testing.T) *browser {
	if testing.Short() {
		t.Skip("it starts a browser")
	}
	testenv.Need(t, "chromium", "chromedriver")
	addr := testenv.FreeAddr(t)
	startBinary(t, exec.CommandContext(context.Background(), "chromedriver", "--port="+portOf(addr)), addr)
	args := strings.Fields("--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking " +
		"--disable-component-update --disable-sync --disable-dev-shm-usage --hide-scrollbars --window-size=1280,900")
	if os.Geteuid() == 0 {
		args = append(args, "--no-sandbox") // without which it does not start as root
	}
	b := &browser{t, "http://" + addr + "/session"}
	b.url += "/" + command[struct{ SessionID string }](b, http.MethodPost, "", object{"capabilities": object{"alwaysMatch": object{
		"goog:chromeOptions": object{"args": args}, "goog:loggingPrefs": object{"browser": "WARNING"},
	}}}).SessionID
	t.Cleanup(func() { command[struct{}](b, http.MethodDelete, "", nil) })
	return b
}

func command[T any](b *browser, method, path string, parameters object) T {
	b.t.Helper()
	body, err := json.Marshal(parameters)
	testenv.Check(b.t, err)
	if parameters == nil {
		body = nil
	}
	req, err := http.NewRequestWithContext(context.Background(), method, b.url+path, bytes.NewReader(body))
	testenv.Check(b.t, err)
	req.Close = true
	res, err := http.DefaultClient.Do(req)
	testenv.Check(b.t, err)
	defer res.Body.Close()
	var raw struct{ Value json.RawMessage }
	testenv.Check(b.t, json.NewDecoder(res.Body).Decode(&raw))
	equal(b.t, string(raw.Value[:min(len(raw.Value), 500)]), res.StatusCode, http.StatusOK)
	var value T
	testenv.Check(b.t, json.Unmarshal(raw.Value, &value))
	return value
}

func (b *browser) open(url string) { command[struct{}](b, http.MethodPost, "/url", object{"url": url}) }

// eval gives the value of a JavaScript expression, as text.
func (b *browser) eval(expression string) string {
	b.t.Helper()
	return command[string](b, http.MethodPost, "/execute/sync", object{"script": "return String(" + expression + ")", "args": []string{}})
}

// await waits until the visible elements that a selector finds show each text. A space
// stands for any gap.
func (b *browser) await(selector string, wants ...string) {
	b.t.Helper()
	var got string
	defer func() {
		if b.t.Failed() {
			b.t.Logf("%s shows: %s", selector, got)
		}
	}()
	for _, want := range wants {
		testenv.Eventually(b.t, selector+" shows "+want, func() bool {
			time.Sleep(50 * time.Millisecond)
			got = b.eval("[...document.querySelectorAll('" + selector + "')].filter(e => e.checkVisibility()).map(e => e.innerText ?? e.textContent).join(' ')")
			return strings.Contains(strings.Join(strings.Fields(got), " "), want)
		})
	}
}

func (b *browser) typeInto(selector, text string) {
	for _, id := range command[map[string]string](b, http.MethodPost, "/element", object{"using": "css selector", "value": selector}) {
		command[struct{}](b, http.MethodPost, "/element/"+id+"/clear", object{})
		command[struct{}](b, http.MethodPost, "/element/"+id+"/value", object{"text": text})
	}
}

func (b *browser) devtools(name string, parameters object) {
	command[struct{}](b, http.MethodPost, "/goog/cdp/execute", object{"cmd": name, "params": parameters})
}

func (b *browser) prefer(scheme string) {
	b.devtools("Emulation.setEmulatedMedia", object{"features": []object{{"name": "prefers-color-scheme", "value": scheme}}})
}

func (b *browser) resize(width, height int) {
	b.devtools("Emulation.setDeviceMetricsOverride", object{"width": width, "height": height, "deviceScaleFactor": 1, "mobile": false})
}

func (b *browser) shoot(name string) {
	if *screenshots != "" {
		testenv.Check(b.t, os.WriteFile(filepath.Join(*screenshots, name+".png"), command[[]byte](b, http.MethodGet, "/screenshot", nil), 0o644))
	}
}

// complaints gives the console's warnings and errors, which include anything blocked or not found.
func (b *browser) complaints() (text string) {
	for _, entry := range command[[]struct{ Message string }](b, http.MethodPost, "/se/log", object{"type": "browser"}) {
		text += entry.Message + "\n"
	}
	return text
}
