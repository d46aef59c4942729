package admin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"html/template"
	"log/slog"
	"net/http"
	"strings"
	"time"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/queue"
)

const (
	apiPath       = "api/v1/"
	maxBodySize   = 1 << 20
	healthTimeout = 5 * time.Second
	contentPolicy = "default-src 'none'; style-src 'self'; img-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
)

// Config holds the settings of a [Handler]. It needs Queue and Authorize.
type Config struct {
	Queue *queue.Queue
	// Authorize decides who may make a request. See [Token].
	Authorize Authorizer
	// Pipeline is the one whose agents are listed and steered. Nil shows none.
	Pipeline *agent.Pipeline
	// History returns, oldest first, the events of the latest messages that text
	// names, as the method of that name on a tracking.Log does. Zero times and a zero
	// limit are unset. Without it, mail that has left the queue cannot be found.
	History func(ctx context.Context, text string, since, until time.Time, limit int) ([]envelope.Event, error)
	// SpoolDir holds the files of an export until they have been sent. The default is
	// [os.TempDir], which on some systems is itself in memory.
	SpoolDir string
	// Logger is told of each change, export and fault. Nil logs nothing.
	Logger *slog.Logger
}

// A Handler serves the viewer, the API, the metrics and the health check.
type Handler struct {
	cfg         Config
	api, pages  map[string]route
	templates   *template.Template
	crossOrigin http.CrossOriginProtection
	metrics     *metrics
	recent      recent
	exporting   chan struct{}
}

// A route takes one method. A failure is the caller's to put into words.
type route struct {
	method string
	serve  func(http.ResponseWriter, *http.Request) error
}

// New checks the settings and returns a handler, which needs no closing.
func New(cfg Config) (*Handler, error) {
	if cfg.Queue == nil {
		return nil, errors.New("admin: Config.Queue is required")
	}
	if cfg.Authorize == nil {
		return nil, errors.New("admin: Config.Authorize is required; admin.Token makes one")
	}
	cfg.Logger = cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler))
	var err error
	if cfg.Pipeline == nil {
		if cfg.Pipeline, err = agent.NewPipeline(agent.Config{}); err != nil {
			return nil, err
		}
	}
	h := &Handler{cfg: cfg, metrics: newMetrics(cfg), exporting: make(chan struct{}, 1)}
	h.api, h.pages = h.apiRoutes(), h.pageRoutes()
	h.pages["health"] = route{http.MethodGet, h.health}
	h.pages["metrics"] = route{http.MethodGet, h.metrics.serve}
	if h.templates, err = parseTemplates(); err != nil {
		return nil, err
	}
	return h, nil
}

// Record counts an event for the metrics and the chart, and is an OnEvent callback.
// A queue needs its callback before the handler exists, so give it a function
// that closes over the handler's variable. Record does nothing while that is nil.
func (h *Handler) Record(e envelope.Event) {
	if h != nil {
		h.metrics.record(&e)
		h.recent.record(&e, time.Now())
	}
}

// ServeHTTP chooses a route by the end of the path, so the prefix does not matter.
func (h *Handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	header := w.Header()
	header.Set("Content-Security-Policy", contentPolicy)
	header.Set("X-Content-Type-Options", "nosniff")
	header.Set("Referrer-Policy", "same-origin")
	header.Set("Cache-Control", "no-store")

	dir := r.URL.Path[:strings.LastIndexByte(r.URL.Path, '/')+1]
	name, inAPI := r.URL.Path[len(dir):], strings.HasSuffix("/"+dir, "/"+apiPath)
	target, isPage := h.pages[name]
	fail := h.failPage
	if inAPI && !isPage {
		target = h.api[name]
	}
	if !isPage && inAPI || name == "health" || name == "metrics" {
		fail = h.failJSON
	}
	if err := h.dispatch(w, r, target); err != nil {
		fail(w, r, err)
	}
}

func (h *Handler) dispatch(w http.ResponseWriter, r *http.Request, target route) error {
	if err := h.admit(w, r); err != nil {
		return err
	}
	if target.serve == nil {
		return refuse(http.StatusNotFound, "there is no such route")
	}
	if r.Method != target.method && (r.Method != http.MethodHead || target.method != http.MethodGet) {
		w.Header().Set("Allow", target.method)
		return refuse(http.StatusMethodNotAllowed, "this route takes %s", target.method)
	}
	return target.serve(w, r)
}

func (h *Handler) health(w http.ResponseWriter, r *http.Request) error {
	ctx, cancel := context.WithTimeout(r.Context(), healthTimeout)
	defer cancel()
	if _, err := h.cfg.Queue.List(ctx, queue.Filter{}, queue.Page{Limit: 1}); err != nil {
		return refuse(http.StatusServiceUnavailable, "the store does not answer: %v", err)
	}
	return writeJSON(w, http.StatusOK, map[string]string{"status": "ok"})
}

// A refusal is an error with an HTTP status.
type refusal struct {
	status int
	text   string
}

func (e *refusal) Error() string { return e.text }

func refuse(status int, format string, args ...any) error {
	return &refusal{status, fmt.Sprintf(format, args...)}
}

func invalid(format string, args ...any) error { return refuse(http.StatusBadRequest, format, args...) }

// statusOf also logs the errors that are not the caller's.
func (h *Handler) statusOf(r *http.Request, err error) int {
	if e, ok := errors.AsType[*refusal](err); ok {
		return e.status
	}
	switch {
	case errors.Is(err, queue.ErrInvalidRequest):
		return http.StatusBadRequest
	case errors.Is(err, queue.ErrNotFound), errors.Is(err, agent.ErrUnknownAgent):
		return http.StatusNotFound
	case errors.Is(err, queue.ErrClosed), errors.Is(err, envelope.ErrUnavailable), r.Context().Err() != nil:
		return http.StatusServiceUnavailable
	}
	h.cfg.Logger.Error("an admin request failed", "path", r.URL.Path, "error", err)
	return http.StatusInternalServerError
}

func (h *Handler) history(ctx context.Context, text string, since, until time.Time, limit int) (events []envelope.Event, err error) {
	if h.cfg.History == nil {
		return nil, refuse(http.StatusNotImplemented, "there is no tracking log to search")
	}
	defer survive("History", &err)
	return h.cfg.History(ctx, text, since, until, limit)
}

// survive, when deferred, turns a panic in the host's callback into an error.
func survive(callback string, err *error) {
	if cause := recover(); cause != nil {
		*err = fmt.Errorf("the %s callback panicked: %v", callback, cause)
	}
}
