package admin

import (
	"context"
	"crypto/rand"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/go-rod/rod"
	"github.com/go-rod/rod/lib/input"
	"github.com/go-rod/rod/lib/launcher"
	"github.com/go-rod/rod/lib/proto"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/mailtest"
	"github.com/mailroot/mailroot/queue"
)

// A tab is a page in Chromium that has signed in to a rig's viewer.
type tab struct {
	*rod.Page
	t    *testing.T
	base string
}

func openTab(r *rig) *tab {
	t := r.t
	if testing.Short() {
		t.Skip("starts a browser")
	}
	chromium := mailtest.Require(t, "chromium")
	mux := http.NewServeMux()
	mux.Handle("/ops/mail/", r)
	server := httptest.NewServer(mux)
	t.Cleanup(server.Close)

	ctx, cancel := context.WithTimeout(context.Background(), 3*time.Minute)
	t.Cleanup(cancel)
	process := launcher.New().Context(ctx).Bin(chromium).Leakless(false).NoSandbox(os.Geteuid() == 0).
		UserDataDir(filepath.Join(os.TempDir(), "mailroot-chromium-"+rand.Text())). // Cleanup removes it
		Set("disable-gpu").Set("disable-quic").Set("disable-component-update").
		Set("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
	control, err := process.Launch()
	mailtest.Must(t, err)
	browser := rod.New().Context(ctx).ControlURL(control).NoDefaultDevice().WithPanic(func(cause any) { t.Fatal(cause) })
	t.Cleanup(func() {
		process.Kill()
		process.Cleanup()
	})
	b := &tab{Page: browser.MustConnect().MustPage(), t: t, base: server.URL + "/ops/mail/"}
	// The browser keeps these, as it does what is typed into its prompt.
	b.MustNavigate(strings.Replace(b.base, "//", "//operator:"+secret+"@", 1)).MustWaitLoad()
	b.resize(1200, 900)
	return b
}

func (b *tab) resize(width, height int) { b.MustSetViewport(width, height, 1, false) }

func (b *tab) setScheme(scheme string) {
	features := []*proto.EmulationMediaFeature{{Name: "prefers-color-scheme", Value: scheme}}
	mailtest.Must(b.t, proto.EmulationSetEmulatedMedia{Features: features}.Call(b))
}

// leave does something that loads another page, and waits for it.
func (b *tab) leave(do func()) {
	loaded := b.WaitEvent(&proto.PageLoadEventFired{})
	do()
	loaded()
}

func (b *tab) visit(page string) { b.leave(func() { b.MustNavigate(b.base + page) }) }

func (b *tab) click(selector string) { b.leave(func() { b.MustElement(selector).MustClick() }) }

func (b *tab) wantText(parts ...string) {
	b.t.Helper()
	wantText(b.t, b.MustEval(`() => document.body.innerText`).Str(), parts...)
}

func TestInBrowser(t *testing.T) {
	const markup = `</a></title><img src=x onerror="document.title='owned'"><script>document.title='owned'</script>`
	r := newRig(t).stuck()
	hostile := r.send(markup, `"<img/src=x>"@example.com`, "busy@example.net", envelope.Address(strings.Repeat("w", 60)+"@example.org"))
	r.send(markup, "", "gone@example.net")
	for n := range 60 {
		r.send("Cheap pills", envelope.Address(fmt.Sprintf("s%d@junk.example", n)), "busy@example.net")
	}
	r.drain()
	b := openTab(r)

	t.Log("markup stays text, and every page fits a phone")
	b.resize(360, 740)
	for page, part := range map[string]string{
		"": "Hop partner is down", "messages": markup, "messages?text=" + strings.ReplaceAll(markup, " ", "+"): markup,
		"message?id=" + hostile: markup, "bad-mail": markup, "pipeline": "disclaimer",
	} {
		b.visit(page)
		b.wantText(part)
		if b.MustEval(`() => document.title == "owned" || document.querySelector("script, main img") != null`).Bool() {
			t.Errorf("markup came alive on %q", page)
		}
		if width := b.MustEval(`() => document.documentElement.scrollWidth`).Int(); width > 360 {
			t.Errorf("%q is %d pixels wide", page, width)
		}
	}
	b.resize(1200, 900)

	t.Log("the style sheet passes the policy, in both schemes")
	for scheme, want := range map[string]string{"light": "rgb(245, 246, 248)", "dark": "rgb(18, 21, 26)"} {
		if b.setScheme(scheme); b.MustEval(`() => getComputedStyle(document.body).backgroundColor`).Str() != want {
			t.Errorf("the %s background is not %s", scheme, want)
		}
	}

	t.Log("delivered mail is found by keyboard alone")
	b.visit("")
	b.Keyboard.MustType(input.Tab, input.Tab, input.Tab, input.Tab, input.Tab, input.Tab, input.Tab)
	b.MustInsertText("ben@example.net")
	b.leave(func() { b.Keyboard.MustType(input.Enter) })
	b.click("#past a")
	b.wantText("Welcome", "250 2.0.0 Queued")

	t.Log("a flood is cleared, and the good mail kept")
	b.visit("messages")
	b.click(".facets a")
	b.click("button[value=remove]")
	if b.wantText("Remove 61 messages?", "junk.example"); r.count(queue.Filter{}) != 66 {
		t.Error("mail was removed before the confirmation")
	}
	b.click("#confirm")
	if b.wantText("Removed 61 messages."); r.count(queue.Filter{}) != 5 || r.count(queue.Filter{SenderDomain: "junk.example"}) != 0 {
		t.Errorf("%d entries are left, want the 5 good ones", r.count(queue.Filter{}))
	}

	t.Log("a tick narrows a verb, and agents can be moved")
	b.visit("messages")
	b.MustElement("[name=pick]").MustClick()
	b.Keyboard.MustType(input.Enter) // which must not press the first verb
	b.wantText("Ticked messages")
	b.click("button[value=suspend]")
	b.wantText("Suspended 1 message.")
	b.visit("pipeline")
	b.click(`[aria-label="Run screen later"]`)
	b.wantText("2 screen")

	t.Log("another site's form is refused, though the browser has the token")
	other := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprintf(w, `<html><form method=post action="%sact"><button name=verb value=retry>Win</button></form>`, b.base)
	}))
	defer other.Close()
	b.leave(func() { b.MustNavigate(other.URL) })
	b.click("button")
	b.wantText("requests from another site are refused")
}
