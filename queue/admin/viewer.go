package admin

import (
	"html/template"
	"net/http"
)

func (h *Handler) pageRoutes() map[string]route { return map[string]route{} }

func parseTemplates() (*template.Template, error) { return template.New(""), nil }

func (h *Handler) failPage(w http.ResponseWriter, r *http.Request, err error) { h.failJSON(w, r, err) }
