package admin

import (
	"crypto/sha256"
	"crypto/subtle"
	"errors"
	"fmt"
	"net/http"
	"strings"
)

// An Authorizer returns nil for a request that may go ahead. An error that wraps
// [ErrUnauthenticated] is answered with 401, and any other with 403; its text is not
// shown. One that admits only GET and HEAD gives a read-only view, without bodies.
type Authorizer func(*http.Request) error

// ErrUnauthenticated means that a request lacks valid credentials. It makes a
// browser ask for them.
var ErrUnauthenticated = errors.New("the token is missing or wrong")

// Token returns an Authorizer that admits whoever has the secret. A program sends it
// as "Authorization: Bearer SECRET". A browser asks for it as a password, with any
// user name (HTTP Basic).
//
// Guesses are not throttled, so the secret must have at least 16 characters, and
// should be random, as from [crypto/rand.Text]. Space around it, such as the line
// end of a file, is ignored.
func Token(secret string) (Authorizer, error) {
	const minLength = 16
	secret = strings.TrimSpace(strings.TrimPrefix(secret, "\ufeff"))
	if len(secret) < minLength || strings.ContainsFunc(secret, func(r rune) bool { return r < ' ' || r > '~' }) {
		return nil, fmt.Errorf("the admin token must be at least %d characters of printable ASCII, on one line", minLength)
	}
	want := sha256.Sum256([]byte(secret)) // digests are compared, so that not even the length shows
	return func(r *http.Request) error {
		_, given, _ := r.BasicAuth()
		if scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " "); strings.EqualFold(scheme, "Bearer") {
			given = token
		}
		if got := sha256.Sum256([]byte(strings.TrimSpace(given))); subtle.ConstantTimeCompare(got[:], want[:]) != 1 {
			return ErrUnauthenticated
		}
		return nil
	}, nil
}

func (h *Handler) admit(w http.ResponseWriter, r *http.Request) error {
	if h.crossOrigin.Check(r) != nil || isEmbedded(r) {
		return refuse(http.StatusForbidden, "requests from another site are refused")
	}
	err := h.authorize(r)
	switch {
	case err == nil:
		return nil
	case errors.Is(err, ErrUnauthenticated):
		w.Header()["Www-Authenticate"] = []string{`Basic realm="mailroot", charset="UTF-8"`, `Bearer realm="mailroot"`}
		return refuse(http.StatusUnauthorized, "%v: give it as a bearer token, or as the password with any user name", ErrUnauthenticated)
	}
	h.cfg.Logger.Warn("an admin request was forbidden", "path", r.URL.Path, "client", r.RemoteAddr, "reason", err)
	return refuse(http.StatusForbidden, "you are not allowed to do this")
}

func (h *Handler) authorize(r *http.Request) (err error) {
	defer survive("Authorize", &err)
	return h.cfg.Authorize(r)
}

// isEmbedded reports whether another site's page is loading this as a part of
// itself, which would let it time searches. A link from elsewhere still works.
func isEmbedded(r *http.Request) bool {
	site := r.Header.Get("Sec-Fetch-Site")
	return (site == "cross-site" || site == "same-site") && r.Header.Get("Sec-Fetch-Dest") != "document"
}
