package replay

import (
	"io"
	"log/slog"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/firewall"
	"github.com/mailroot/mailroot/internal/msgfile"
)

// A Parser reads the files of a Replay directory.
//
// The zero Parser is ready to use, by several goroutines at once. It must not be
// changed or copied after that.
type Parser struct {
	// Product names the software in the Received field. The default is "mailroot".
	Product string
	// Hostname names this server in the Received field. The default is the
	// machine's name.
	Hostname string
	// DefaultDomain ends each Message-Id that is added. The default is Hostname.
	DefaultDomain string
	// Now is the clock for Received and Date. The default is time.Now.
	Now func() time.Time
	// NewID is called once for each file, for its Envelope.ID and the start of an
	// added Message-Id. The default is a random GUID.
	NewID func() string

	// LegacyCharset is declared for 8-bit text that has no Content-Type and is not
	// UTF-8. The default is "windows-1252".
	LegacyCharset string
	// UnstuffDots takes one dot from each body line that starts with two, as IIS
	// does. Set it if the files come from the .NET Framework, which doubles leading
	// dots. It damages such lines from writers that do not, so it is off by default.
	UnstuffDots bool
	// TrustedCreators are the values of X-CreatedBy, in any letter case, for which
	// a file keeps its organization and forest fields, and an export its ID, account,
	// properties and next hops. Nil means MSExchange14, MSExchange15 and mailroot. An
	// empty list that is not nil trusts nobody.
	TrustedCreators []string

	// MaxMessageSize limits a file, in bytes. The default is 150 MiB; negative
	// means no limit. Parse holds that much in memory, and ParseAt does not.
	MaxMessageSize int64
	// MaxHeaderSize limits the header with its envelope lines, which is held in
	// memory. The default is 4 MiB; negative means no limit.
	MaxHeaderSize int
	// MaxRecipients limits the number of recipients. The default is 50,000;
	// negative means no limit.
	MaxRecipients int

	// Logger gets warnings about files that were read but need mending. If nil,
	// nothing is logged.
	Logger *slog.Logger

	warnedOfDots atomic.Bool
}

// Parse is [Parser.Parse] with the default settings.
func Parse(r io.Reader) (*envelope.Envelope, *envelope.Message, error) {
	return new(Parser).Parse(r)
}

// Parse reads a file into memory, and returns its envelope and the message as it
// should be sent.
//
// A file that can never be sent gives an *[envelope.Refusal], which wraps
// [io.ErrUnexpectedEOF] if the file ends inside its header. Any other error is a
// failed read or a bad setting. Invalid recipients beside valid ones are no
// error: they are in Envelope.InvalidRecipients.
//
// If r has the method Name() string, as a file does, errors and warnings give
// that name. If it has Warn(text string), that gets the warnings in place of
// Logger.
func (p *Parser) Parse(r io.Reader) (*envelope.Envelope, *envelope.Message, error) {
	return p.apply(msgfile.Read(r, p.settings()))
}

// ParseAt is like [Parser.Parse] for the first size bytes of r, but leaves a
// large body there. So r must stay open and unchanged while the message, or that
// of a Refusal, is in use.
func (p *Parser) ParseAt(r io.ReaderAt, size int64) (*envelope.Envelope, *envelope.Message, error) {
	return p.apply(msgfile.ReadAt(r, size, p.settings()))
}

func (p *Parser) settings() msgfile.Settings {
	return msgfile.Settings{
		Product: p.Product, Hostname: p.Hostname, DefaultDomain: p.DefaultDomain, Now: p.Now, NewID: p.NewID,
		LegacyCharset: p.LegacyCharset, UnstuffDots: p.UnstuffDots,
		MaxMessageSize: p.MaxMessageSize, MaxHeaderSize: p.MaxHeaderSize, MaxRecipients: p.MaxRecipients,
		Logger: p.Logger, WarnedOfDots: &p.warnedOfDots,
	}
}

// apply applies the Replay rules to a file that was read without an error.
func (p *Parser) apply(f *msgfile.File, err error) (*envelope.Envelope, *envelope.Message, error) {
	if err != nil {
		return nil, nil, err
	}
	trusted := p.trusts(f.Lines)
	f.Verbatim = trusted && f.Export
	if err := readAddresses(f); err != nil {
		return nil, nil, err
	}
	if err := readOrigin(f); err != nil {
		return nil, nil, err
	}
	if err := restore(f, trusted && f.Export); err != nil {
		return nil, nil, err
	}
	if !trusted {
		f.Remove(firewall.IsOrganization)
	}
	return f.Finish(f.Hostname, "Replay")
}

// trusts reports whether the file names a creator, and only trusted ones.
func (p *Parser) trusts(lines []msgfile.Line) (trusted bool) {
	creators := p.TrustedCreators
	if creators == nil {
		creators = []string{"MSExchange14", "MSExchange15", creator}
	}
	for _, line := range lines {
		if !line.Is(msgfile.XCreatedBy) {
			continue
		}
		name := line.Value()
		if trusted = slices.ContainsFunc(creators, func(c string) bool { return strings.EqualFold(c, name) }); !trusted {
			break
		}
	}
	return trusted
}

func readAddresses(f *msgfile.File) error {
	named, unusable, err := f.ReadSender()
	switch {
	case err != nil:
		return err
	case len(unusable) > 0:
		return f.Refuse(unusable[0].Number, msgfile.XSender, msgfile.BadSender("The sender is not an address: write <user@domain>, or <> for none"))
	case !named:
		return f.Refuse(f.LineOf(msgfile.XSender), msgfile.XSender, msgfile.BadSender("The file names no sender: put an X-Sender line above all ordinary fields"))
	case len(f.Strays) > 0:
		return f.Refuse(f.Strays[0].Number, msgfile.XReceiver, msgfile.Malformed("This envelope line stands below ordinary fields: move it to the top"))
	case !f.ReadReceivers():
		return f.Refuse(f.LineOf(msgfile.XReceiver), msgfile.XReceiver, &envelope.Status{Code: 554, Enhanced: "5.1.0",
			Text: "The file names no recipient: put an X-Receiver line for each above all ordinary fields"})
	}
	return nil
}
