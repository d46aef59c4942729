package pickup

import (
	"cmp"
	"io"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/msgfile"
)

const (
	defaultMaxHeaderSize = 64 << 10
	defaultMaxRecipients = 100
)

// A Parser reads the files of a Pickup directory: ordinary messages, whose
// header says who they are from and who gets them.
//
// The zero Parser is ready to use, by several goroutines at once. It must not be
// changed or copied after that.
type Parser struct {
	// Product names the software in the Received field. The default is "mailroot".
	Product string
	// DefaultDomain ends each Message-Id that is added. The default is the machine's name.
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
	// IgnoreEnvelopeLines takes the envelope from From, Sender, To, Cc and Bcc even
	// if the file starts with X-Sender and X-Receiver, which are still removed.
	// .NET names blind recipients only in those lines, so they then get nothing.
	IgnoreEnvelopeLines bool

	// MaxMessageSize limits a file, in bytes. The default is 150 MiB; negative
	// means no limit. Parse holds that much in memory, and ParseAt does not.
	MaxMessageSize int64
	// MaxHeaderSize limits the header, which is held in memory. The default is
	// 64 KiB; negative means no limit. A file over it goes back to its sender,
	// unless its header is over 4 MiB as well.
	MaxHeaderSize int
	// MaxRecipients limits the number of different recipients. The default is 100;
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
		Product: p.Product, DefaultDomain: p.DefaultDomain, Now: p.Now, NewID: p.NewID,
		LegacyCharset: p.LegacyCharset, UnstuffDots: p.UnstuffDots,
		MaxMessageSize: p.MaxMessageSize,
		MaxHeaderSize:  cmp.Or(p.MaxHeaderSize, defaultMaxHeaderSize),
		MaxRecipients:  cmp.Or(p.MaxRecipients, defaultMaxRecipients),
		Logger:         p.Logger, WarnedOfDots: &p.warnedOfDots,
	}
}
