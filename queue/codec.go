package queue

import (
	"encoding/binary"
	"errors"
	"hash/crc32"
	"maps"
	"slices"
	"time"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/store"
)

// An item is stored as a version, the values that (*coder).item lists, and a
// CRC-32C of those. Numbers are varints, and text and lists start with their
// length. Users keep this on disk: to change it, raise itemVersion and the format
// version of every store, and go on reading the old.
const itemVersion = 1

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// encode brings the item's Data up to date.
func (it *item) encode() {
	if it.undecodable {
		return // the damaged bytes are kept for whoever looks into it
	}
	c := coder{out: make([]byte, 0, 512)}
	c.item(it)
	it.Data = binary.BigEndian.AppendUint32(c.out, crc32.Checksum(c.out, castagnoli))
}

func decode(claim store.Claim) *item {
	it := &item{Claim: claim, env: &envelope.Envelope{}}
	end := len(claim.Data) - crc32.Size
	if end > 0 && binary.BigEndian.Uint32(claim.Data[end:]) == crc32.Checksum(claim.Data[:end], castagnoli) {
		c := coder{reading: true, in: string(claim.Data[:end])}
		if c.item(it); !c.broken && c.in == "" && (len(it.last) == 0 || len(it.last) == len(it.env.Recipients)) {
			return it
		}
	}
	return &item{Claim: claim, env: &envelope.Envelope{}, undecodable: true, reason: "its envelope fails its checksum"}
}

// A coder reads or writes values, so that one list of them serves both ways.
// When writing, it only reads what its arguments point to.
type coder struct {
	reading, broken bool
	in              string
	out             []byte
}

func (c *coder) item(it *item) {
	version := itemVersion
	if number(c, &version); version != itemVersion {
		c.broken = true
		return
	}
	c.envelope(it.env)
	text(c, &it.messageID, &it.subject, &it.reason)
	text(c, &it.resumeAs)
	number(c, &it.size, &it.headerSize)
	number(c, &it.attempts, &it.crashes)
	number(c, &it.trial)
	c.time(&it.started)
	c.flags(&it.delayReported, &it.screened)
	c.statuses(&it.last)
}

func (c *coder) envelope(env *envelope.Envelope) {
	o := &env.Origin
	text(c, &env.ID, &env.EnvID, &env.Auth, &o.Source, &o.CreatedBy, &o.Helo, &o.Account, &o.RelayRule, &o.ExtendedProps, &o.LegacyExch50)
	text(c, &env.Sender)
	text(c, &env.Body)
	text(c, &env.Return)
	text(c, &o.Channel)
	ip, _ := o.IP.MarshalBinary() // it cannot fail
	ipText := string(ip)
	if text(c, &ipText); c.reading && o.IP.UnmarshalBinary([]byte(ipText)) != nil {
		c.broken = true
	}
	c.flags(&env.SMTPUTF8, &env.NeverExpire)
	list(c, &env.Params, (*coder).param)
	list(c, &env.Recipients, (*coder).recipient)
	c.properties(env)
}

func (c *coder) recipient(r *envelope.Recipient) {
	text(c, &r.Address)
	text(c, &r.Original.Type, &r.Original.Address, &r.Hop)
	number(c, &r.Notify)
	list(c, &r.Params, (*coder).param)
}

func (c *coder) param(p *envelope.Param) { text(c, &p.Name, &p.Value) }

func (c *coder) properties(env *envelope.Envelope) {
	var pairs []envelope.Param
	if len(env.Properties) > 0 {
		for _, key := range slices.Sorted(maps.Keys(env.Properties)) {
			pairs = append(pairs, envelope.Param{Name: key, Value: env.Properties[key]})
		}
	}
	if list(c, &pairs, (*coder).param); c.reading {
		for _, p := range pairs {
			env.SetProperty(p.Name, p.Value)
		}
	}
}

// statuses stores a run of recipients that failed alike only once.
func (c *coder) statuses(statuses *[]*envelope.Status) {
	var previous *envelope.Status
	list(c, statuses, func(c *coder, status **envelope.Status) {
		same := *status == previous
		if c.flags(&same); !same {
			previous = c.status(*status)
		}
		if c.reading {
			*status = previous
			c.broken = c.broken || previous == nil
		}
	})
}

func (c *coder) status(s *envelope.Status) *envelope.Status {
	var cause string
	if c.reading {
		s = &envelope.Status{}
	} else if s.Err != nil {
		cause = s.Err.Error()
	}
	number(c, &s.Code)
	text(c, &s.Enhanced)
	if text(c, &s.Text, &s.Remote, &cause); c.reading && cause != "" {
		s.Err = errors.New(cause)
	}
	return s
}

func (c *coder) time(t *time.Time) {
	micros := t.UnixMicro()
	if number(c, &micros); c.reading {
		*t = time.UnixMicro(micros)
	}
}

func (c *coder) flags(flags ...*bool) {
	var bits int
	for i, flag := range flags {
		if *flag {
			bits |= 1 << i
		}
	}
	if number(c, &bits); c.reading {
		for i, flag := range flags {
			*flag = bits&(1<<i) != 0
		}
	}
}

// length codes the length of something whose every element takes a byte or more.
func (c *coder) length(n int) int {
	if number(c, &n); c.reading && (n < 0 || n > len(c.in)) {
		c.broken, c.in = true, ""
		return 0
	}
	return n
}

func number[T ~int | ~int64 | ~uint8](c *coder, values ...*T) {
	for _, value := range values {
		if !c.reading {
			c.out = binary.AppendVarint(c.out, int64(*value))
			continue
		}
		n, size := binary.Varint([]byte(c.in[:min(len(c.in), binary.MaxVarintLen64)]))
		if size <= 0 {
			c.broken, c.in = true, ""
			return
		}
		*value, c.in = T(n), c.in[size:]
	}
}

func text[T ~string](c *coder, values ...*T) {
	for _, value := range values {
		if n := c.length(len(*value)); c.reading {
			*value, c.in = T(c.in[:n]), c.in[n:]
		} else {
			c.out = append(c.out, *value...)
		}
	}
}

func list[T any](c *coder, elements *[]T, element func(*coder, *T)) {
	if n := c.length(len(*elements)); c.reading && n > 0 {
		*elements = make([]T, n)
	}
	for i := range *elements {
		element(c, &(*elements)[i])
	}
}
