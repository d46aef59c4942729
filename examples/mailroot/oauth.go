package main

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"net/url"
	"sync"
	"time"

	"golang.org/x/oauth2"
	"golang.org/x/oauth2/clientcredentials"
)

// oauthConfig is the client credentials grant (RFC 6749, 4.4).
type oauthConfig struct {
	TokenURL     string
	ClientID     string
	ClientSecret secret
	Scopes       []string
}

// tokenSource returns a function that keeps each token until it nears its end.
func (c *config) tokenSource(settings *oauthConfig) (func(context.Context) (string, error), error) {
	u, err := url.Parse(settings.TokenURL)
	if err != nil || u.Scheme != "https" && (u.Scheme != "http" || !isLoopback(u.Hostname())) {
		return nil, errors.New("oauth2.token_url must be an https:// URL, unless it is on loopback")
	}
	if settings.ClientID == "" || !settings.ClientSecret.isSet() {
		return nil, errors.New("oauth2 needs client_id and client_secret")
	}
	grant := &clientcredentials.Config{TokenURL: settings.TokenURL, ClientID: settings.ClientID, Scopes: settings.Scopes}
	if grant.ClientSecret, err = c.secret("oauth2.client_secret", settings.ClientSecret); err != nil {
		return nil, err
	}

	var mu sync.Mutex
	var token *oauth2.Token
	return func(ctx context.Context) (string, error) {
		mu.Lock()
		defer mu.Unlock()
		if !token.Valid() {
			fresh, err := grant.Token(ctx)
			if refusal, ok := errors.AsType[*oauth2.RetrieveError](err); ok {
				// The body may quote the request, secret and all.
				return "", fmt.Errorf("the token endpoint answered %s %.80q", refusal.Response.Status, refusal.ErrorCode)
			}
			if err != nil {
				return "", err
			}
			if token = fresh; token.Expiry.IsZero() {
				token.Expiry = time.Now().Add(5 * time.Minute) // else a revoked one would be kept for ever
			}
		}
		return token.AccessToken, nil
	}, nil
}

func isLoopback(host string) bool {
	ip, err := netip.ParseAddr(host)
	return host == "localhost" || err == nil && ip.IsLoopback()
}
