package admin

import (
	"encoding/base64"
	"errors"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/mailtest"
	"github.com/mailroot/mailroot/queue"
)

// targets returns the method of every route, by its path.
func (r *rig) targets() map[string]string {
	all := map[string]string{}
	for name, route := range r.pages {
		all["/"+name] = route.method
	}
	for name, route := range r.api {
		all["/"+apiPath+name] = route.method
	}
	return all
}

func basic(user, password string) string {
	return "Basic " + base64.StdEncoding.EncodeToString([]byte(user+":"+password))
}

func TestSettings(t *testing.T) {
	r := newRig(t, func(c *Config) { c.Pipeline, c.History = nil, nil })
	for _, cfg := range []Config{{Queue: r.queue}, {Authorize: r.cfg.Authorize}} {
		if _, err := New(cfg); err == nil {
			t.Errorf("%+v passed", cfg)
		}
	}
	for _, weak := range []string{"", "hunter2", strings.Repeat(" ", 20), secret + "\n" + secret} {
		if _, err := Token(weak); err == nil {
			t.Errorf("the token %q passed", weak)
		}
	}
	wantAnswer(t, r.call("GET", "/api/v1/agents", ""), 200, `{"items":[]}`)
	(*Handler)(nil).Record(envelope.Event{})
}

func TestEveryRouteNeedsTheToken(t *testing.T) {
	r := newRig(t)
	for target, method := range r.targets() {
		for _, wrong := range []string{"", "Bearer ", secret, "Bearer " + secret[1:], "Bearer " + secret + "x", basic(secret, "")} {
			answer := r.call(method, target, "{}", "Authorization", wrong)
			if wantAnswer(t, answer, 401); !strings.HasPrefix(answer.Header().Get("WWW-Authenticate"), "Basic") {
				t.Errorf("%s does not make a browser ask", target)
			}
		}
	}
	for _, right := range []string{"bearer " + secret, basic("", secret), basic("anyone", secret)} {
		wantAnswer(t, r.call("GET", "/health", "", "Authorization", right), 200)
	}
}

func TestHostsAuthorizer(t *testing.T) {
	r := newRig(t, func(c *Config) {
		c.Authorize = func(r *http.Request) error {
			if r.Method == http.MethodPost {
				return errors.New("private reason")
			}
			if r.Method == http.MethodHead {
				panic("private reason")
			}
			return nil
		}
	})
	wantAnswer(t, r.call("GET", "/", ""), 200)
	for _, method := range []string{"POST", "HEAD"} {
		if answer := r.call(method, "/api/v1/export", "{}"); answer.Code != 403 || strings.Contains(answer.Body.String(), "private") {
			t.Errorf("%s gave %d %s", method, answer.Code, answer.Body)
		}
	}
}

func TestOtherSitesAreRefused(t *testing.T) {
	r := newRig(t).stuck()
	for target, method := range r.targets() {
		for _, site := range []string{"cross-site", "same-site"} {
			wantAnswer(t, r.call(method, target, `{"all":true}`, "Sec-Fetch-Site", site, "Sec-Fetch-Dest", "image"), 403)
		}
		if method == "POST" {
			wantAnswer(t, r.call(method, target, `{"all":true}`, "Sec-Fetch-Site", "cross-site", "Sec-Fetch-Dest", "document"), 403)
			wantAnswer(t, r.call(method, target, `{"all":true}`, "Origin", "https://other.example"), 403)
			wantAnswer(t, r.call("GET", target, ""), 405)
		}
	}
	followed := r.call("GET", "/", "", "Sec-Fetch-Site", "cross-site", "Sec-Fetch-Dest", "document")
	wantAnswer(t, followed, 200)
	wantText(t, followed.Header().Get("Content-Security-Policy"), "default-src 'none'", "frame-ancestors 'none'")
	if got := r.count(queue.Filter{}); got != 4 {
		t.Errorf("%d entries are left of 4", got)
	}
}

func TestEveryRouteIsDocumented(t *testing.T) {
	manual, err := os.ReadFile("../../docs/admin.md")
	mailtest.Must(t, err)
	for target := range newRig(t).targets() {
		if name := strings.TrimPrefix(target[1:], apiPath); name != "" && !strings.Contains(string(manual), "`"+name+"`") {
			t.Errorf("docs/admin.md does not mention %s", target)
		}
	}
}

func TestAnyPrefix(t *testing.T) {
	r := newRig(t)
	mounts := map[string]http.Handler{
		"/": r, "/ops/mail/": r, "/messages/": r, "/api/v1/": r, "/api/v1/mail/": r,
		"/a/": http.StripPrefix("/a", r), "/b/": http.StripPrefix("/b/", r),
	}
	mux := http.NewServeMux()
	for prefix, handler := range mounts {
		mux.Handle(prefix, handler)
	}
	mux.Handle("/a", mounts["/a/"])
	server := httptest.NewServer(mux)
	defer server.Close()
	visit := func(method, target, body string) *http.Request {
		request, err := http.NewRequestWithContext(t.Context(), method, server.URL+target, strings.NewReader(body))
		mailtest.Must(t, err)
		request.SetBasicAuth("", secret)
		answer, err := server.Client().Do(request)
		mailtest.Must(t, err)
		if mailtest.Must(t, answer.Body.Close()); answer.StatusCode != http.StatusOK {
			t.Errorf("%s gave %s", target, answer.Status)
		}
		return answer.Request
	}
	for _, prefix := range slices.Sorted(maps.Keys(mounts)) {
		for _, name := range []string{"", "messages", "bad-mail", "style.css", "health", "metrics", "api/v1/summary", "api/v1/badmail"} {
			visit("GET", prefix+name, "")
		}
		if got := visit("POST", prefix+"act", "verb=enable-agent&agent=screen").URL.Path; got != prefix+"pipeline" {
			t.Errorf("a form under %s led to %s", prefix, got)
		}
	}
	if got := visit("GET", "/a", "").URL.Path; got != "/a/" {
		t.Errorf("the prefix without its slash led to %s", got)
	}
}
