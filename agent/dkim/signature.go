package dkim

import (
	"cmp"
	"context"
	"crypto"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	msgauth "github.com/emersion/go-msgauth/dkim"

	"github.com/mailroot/mailroot/envelope"
)

// maxNames keeps the h= tag, which is not folded, within a line (RFC 5322, 2.1.1).
const maxNames = 990

// A fieldList names the fields to sign (RFC 6376, 5.4.1).
type fieldList struct {
	// oversigned are named once more than they occur, so that none can be added.
	oversigned []string
	// present are signed if they are there. A list or a forwarder may add them.
	present []string
}

func newFieldList(extra []string) (fieldList, error) {
	l := fieldList{
		oversigned: strings.Fields(`From Sender Reply-To To Cc Subject Date Message-ID In-Reply-To References
			MIME-Version Content-Type Content-Transfer-Encoding Content-Disposition`),
		present: strings.Fields(`Resent-Date Resent-From Resent-Sender Resent-To Resent-Cc Resent-Message-ID
			List-Id List-Help List-Unsubscribe List-Unsubscribe-Post List-Subscribe List-Post List-Owner List-Archive`),
	}
	for _, name := range extra {
		same := func(other string) bool { return strings.EqualFold(name, other) }
		switch {
		case name == "" || !consistsOf(name, "-_."):
			return l, fmt.Errorf("%.80q is not the name of a field", name)
		case slices.ContainsFunc([]string{fieldSignature, fieldResults, "Received", "Return-Path"}, same):
			return l, fmt.Errorf("%s is added on the way, which would break every signature", name)
		case !slices.ContainsFunc(l.oversigned, same):
			l.oversigned, l.present = append(l.oversigned, name), slices.DeleteFunc(l.present, same)
		}
	}
	if 2*len(strings.Join(l.oversigned, ":"))+len(strings.Join(l.present, ":"))+2 > maxNames {
		return l, errors.New("there are too many to fit a line")
	}
	return l, nil
}

// of returns the names for h=. If a field is repeated dozens of times, only its last
// occurrences fit.
func (l fieldList) of(header *envelope.Header) []string {
	all := slices.Concat(l.oversigned, l.present)
	wanted := make([]int, len(all))
	for i, name := range all {
		if wanted[i] = len(header.Values(name)); i < len(l.oversigned) {
			wanted[i]++
		}
	}
	var names []string
	length := 0
	for round := range slices.Max(wanted) {
		for i, name := range all {
			if round < wanted[i] && length+len(name) <= maxNames {
				names, length = append(names, name), length+len(name)+1
			}
		}
	}
	return names
}

func signature(ctx context.Context, msg *envelope.Message, key Key, names []string) (envelope.Field, error) {
	signer, err := msgauth.NewSigner(&msgauth.SignOptions{
		Domain: key.Domain, Selector: key.Selector, Signer: guardedKey{key.Signer}, HeaderKeys: names,
		HeaderCanonicalization: msgauth.CanonicalizationRelaxed, BodyCanonicalization: msgauth.CanonicalizationRelaxed,
	})
	if err != nil {
		return envelope.Field{}, err
	}
	_, err = newFeed(ctx, msg).WriteTo(signer)
	if err := cmp.Or(err, signer.Close()); err != nil {
		return envelope.Field{}, err
	}
	return envelope.ParseField(signer.Signature())
}

// A guardedKey survives a panic of the host's key, which runs on the library's goroutine.
type guardedKey struct{ crypto.Signer }

func (k guardedKey) Sign(random io.Reader, digest []byte, options crypto.SignerOpts) (signature []byte, err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("the key panicked: %v", cause)
		}
	}()
	return k.Signer.Sign(random, digest, options)
}

// A feed gives a message to the library until a context ends.
type feed struct {
	ctx   context.Context
	in    io.Reader
	chunk int64
	err   error // why it stopped short
}

func newFeed(ctx context.Context, msg *envelope.Message) *feed {
	raw := msg.Raw()
	return &feed{ctx: ctx, in: raw.Open(), chunk: min(raw.Size(), 32<<10)}
}

func (f *feed) Read(p []byte) (n int, err error) {
	if err = f.ctx.Err(); err == nil {
		n, err = f.in.Read(p)
	}
	if err != nil && !errors.Is(err, io.EOF) {
		f.err = err
	}
	return n, err
}

// WriteTo lets the feed choose the size of its chunks.
func (f *feed) WriteTo(w io.Writer) (int64, error) {
	return io.CopyBuffer(w, struct{ io.Reader }{f}, make([]byte, f.chunk))
}
