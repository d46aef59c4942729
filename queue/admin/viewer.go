package admin

import (
	"bytes"
	"embed"
	"fmt"
	"html/template"
	"net/http"
	"net/url"
	"path"
	"strings"
	"time"
)

//go:embed viewer
var assets embed.FS

// Every page lies directly under the prefix, so that relative links need not know it.
func (h *Handler) pageRoutes() map[string]route {
	return map[string]route{
		"":          {http.MethodGet, h.home},
		"messages":  {http.MethodGet, h.messagesPage},
		"message":   {http.MethodGet, h.messagePage},
		"bad-mail":  {http.MethodGet, h.badmailPage},
		"pipeline":  {http.MethodGet, h.pipelinePage},
		"act":       {http.MethodPost, h.act},
		"style.css": asset("style.css", "text/css; charset=utf-8"),
		"icon.svg":  asset("icon.svg", "image/svg+xml"),
	}
}

func asset(name, contentType string) route {
	return route{http.MethodGet, func(w http.ResponseWriter, _ *http.Request) error {
		content, err := assets.ReadFile("viewer/" + name)
		if err == nil {
			w.Header().Set("Cache-Control", "private, max-age=600")
			send(w, http.StatusOK, contentType, content)
		}
		return err
	}}
}

func parseTemplates() (*template.Template, error) {
	return template.New("").Funcs(templateFuncs()).ParseFS(assets, "viewer/*.html")
}

// A frame is what every page has around its content.
type frame struct {
	Title, Section string
	// Search is the text in the search box, and Notice says what a verb has just done.
	Search, Notice string
	// Live makes the page reload itself.
	Live bool
	Now  time.Time
}

func newFrame(title, section string, p *params) frame {
	return frame{Title: title, Section: section, Notice: notice(p), Now: time.Now()}
}

// notice is made from a verb's name and numbers alone, so that a link cannot put
// words of its own on a page.
func notice(p *params) string {
	v, found := findVerb(p.text("done"))
	changed, skipped, inFlight := p.number("changed"), p.number("skipped"), p.number("in_flight")
	if !found {
		return ""
	}
	text := fmt.Sprintf("%s %s.", v.Past, counted(changed, "message"))
	if skipped > 0 {
		text += fmt.Sprintf(" Skipped %s in a state that this is not for.", number(skipped))
	}
	if inFlight > 0 {
		text += fmt.Sprintf(" Could not reach %s still being delivered.", number(inFlight))
	}
	return text
}

func (h *Handler) render(w http.ResponseWriter, status int, name string, page any) error {
	var out bytes.Buffer
	if err := h.templates.ExecuteTemplate(&out, name+".html", page); err != nil {
		return err
	}
	send(w, status, "text/html; charset=utf-8", out.Bytes())
	return nil
}

func (h *Handler) failPage(w http.ResponseWriter, r *http.Request, err error) {
	status := h.statusOf(r, err)
	if status == http.StatusUnauthorized || status == http.StatusForbidden { // the style sheet would be refused too
		http.Error(w, err.Error(), status)
		return
	}
	page := struct {
		frame
		Error error
	}{frame{Title: http.StatusText(status), Now: time.Now()}, err}
	if h.render(w, status, "error", page) != nil {
		http.Error(w, err.Error(), status)
	}
}

// seeOther keeps the location relative. http.Redirect would resolve it against a
// path that may have lost its prefix.
func seeOther(w http.ResponseWriter, location string) {
	w.Header().Set("Location", location)
	w.WriteHeader(http.StatusSeeOther)
}

func (h *Handler) home(w http.ResponseWriter, r *http.Request) error {
	// StripPrefix("/admin") lets "/admin" through, where relative links would miss.
	if asked, err := url.ParseRequestURI(r.RequestURI); err == nil && asked.Path != "" && !strings.HasSuffix(asked.Path, "/") {
		seeOther(w, "./"+path.Base(asked.EscapedPath())+"/")
		return nil
	}
	return h.overviewPage(w, r)
}
