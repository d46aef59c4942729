package protect

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/envelope"
)

// SMIME is a [Protector] for S/MIME (RFC 8551). A licence is the content key, encrypted
// to a recipient's certificate. It is safe for concurrent use.
type SMIME struct {
	keys       []ownKey
	recipients map[string][]*x509.Certificate
	templates  map[string]Template
	lookup     func(context.Context, envelope.Address) ([]*x509.Certificate, error)
	maxSize    int64
	now        func() time.Time
}

// Seal encrypts the body and the Content-* fields of msg to the gateway's first key and
// the template's readers. Content over the size limit is a permanent failure.
func (s *SMIME) Seal(_ context.Context, msg *envelope.Message, template string) (*envelope.Message, error) {
	settings, err := s.template(template)
	if err != nil {
		return nil, err
	}
	entity, err := entityOf(msg)
	if err != nil {
		return nil, err
	}
	if entity.Size() > s.maxSize {
		return nil, s.tooLarge("encrypt")
	}
	key, content, err := encrypt(entity, settings.GCM)
	if err != nil {
		return nil, err
	}
	sealed, err := assemble(msg, settings.GCM, key, settings.Readers, content)
	if err != nil {
		return nil, err
	}
	return sealed.Detach() // or it would be encoded anew for each copy
}

// template returns the named template, with the gateway among its readers.
func (s *SMIME) template(name string) (Template, error) {
	settings, known := s.templates[name]
	if !known && len(s.templates) > 0 {
		return settings, fmt.Errorf("there is no template %.80q: use one of %q", name, slices.Sorted(maps.Keys(s.templates)))
	}
	settings.Readers = append([]*x509.Certificate{s.keys[0].certificate}, settings.Readers...)
	return settings, nil
}

// License implements [Protector]. It refuses a reader who has no valid certificate. The
// copy shares its cipher text with sealed, which must not be a stranger's.
func (s *SMIME) License(ctx context.Context, sealed *envelope.Message, template string, readers []envelope.Address) (licensed *envelope.Message, refused []envelope.Address, err error) {
	settings, err := s.template(template)
	if err != nil {
		return nil, nil, err
	}
	holders := settings.Readers
	for _, reader := range readers {
		found, err := s.certificatesOf(ctx, reader)
		if err != nil {
			return nil, nil, err
		}
		if holders = append(holders, found...); len(found) == 0 {
			refused = append(refused, reader)
		}
	}
	if len(refused) == len(readers) {
		return sealed, refused, nil
	}
	part, head, key, err := s.unlock(sealed)
	if err != nil {
		return nil, nil, err
	}
	if head.streamed {
		return nil, nil, unreadable(errors.New("it was not sealed by this gateway"))
	}
	whole, err := part.Content()
	if err != nil {
		return nil, nil, err
	}
	licensed, err = assemble(sealed, head.authenticated, key, holders, whole.Slice(head.contentAt, whole.Size()))
	return licensed, refused, err
}

func (s *SMIME) certificatesOf(ctx context.Context, address envelope.Address) ([]*x509.Certificate, error) {
	now := s.now()
	usable := func(list []*x509.Certificate) []*x509.Certificate {
		return slices.DeleteFunc(slices.Clone(list), func(c *x509.Certificate) bool {
			return checkEncrypts(c) != nil || now.Before(c.NotBefore) || now.After(c.NotAfter)
		})
	}
	if found := usable(s.recipients[foldASCII(string(address))]); len(found) > 0 || s.lookup == nil {
		return found, ctx.Err()
	}
	found, err := s.lookup(ctx, address)
	if err != nil {
		// It is not wrapped, so that no reply inside it can make it permanent.
		return nil, fmt.Errorf("look up the certificate of <%s>: %s", address, err.Error())
	}
	return usable(found), nil
}

// Open decrypts a message that is encrypted to one of the gateway's keys, with AES in CBC
// or GCM mode or with Triple DES.
//
// CBC has no check of integrity, and to refuse bad padding or bad text would let a sender
// decrypt captured mail by trial. So Open never fails for what CBC cipher text decrypts
// to: if that was damaged, the result is garbled.
func (s *SMIME) Open(_ context.Context, msg *envelope.Message) (*envelope.Message, error) {
	_, head, key, err := s.unlock(msg)
	if err != nil {
		return nil, err
	}
	content, tag, err := head.readContent(s.maxSize + maxPadding)
	if errors.Is(err, errTooLong) {
		return nil, s.tooLarge("decrypt")
	} else if err != nil {
		return nil, classify(err)
	}
	entity, err := head.cipher.decrypt(key, content, tag)
	if err != nil {
		return nil, unreadable(err)
	}
	return withEntity(msg, entity), nil
}

// unlock reads an encrypted message up to its cipher text, and returns the content key.
func (s *SMIME) unlock(msg *envelope.Message) (*agent.Part, *envelopedData, []byte, error) {
	part, err := smimePart(msg)
	if err != nil {
		return nil, nil, nil, err
	}
	head := newEnvelopedData(part.Open())
	if err := head.readHead(); err != nil {
		return nil, nil, nil, classify(err)
	}
	for _, own := range s.keys {
		if info := head.infoFor(own.certificate); info != nil {
			key, err := info.unwrap(own.decrypter, head.cipher.keySize)
			return part, head, key, err
		}
	}
	return nil, nil, nil, unreadable(errors.New("it is not encrypted to a key of the gateway"))
}

func (s *SMIME) tooLarge(verb string) error {
	return &envelope.Status{Code: 552, Enhanced: "5.3.4", Text: fmt.Sprintf("The message is too large to %s: the limit is %d bytes", verb, s.maxSize)}
}

// unreadable gives every cause the same reply.
func unreadable(cause error) error {
	return cryptoFailure("The message is encrypted, and the gateway cannot open it", cause)
}
