package protect

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"crypto/des"
	"crypto/subtle"
	"errors"
	"fmt"
	"io"

	"github.com/mailroot/mailroot/envelope"
)

const (
	oidAES256CBC = arcNIST + "\x01\x2a"
	oidAES256GCM = arcNIST + "\x01\x2e"
	oidTripleDES = "\x2a\x86\x48\x86\xf7\x0d\x03\x07"

	maxPadding   = aes.BlockSize
	gcmNonceSize = 12
	gcmTagSize   = 16
)

// A contentCipher is a content encryption algorithm with its parameters.
type contentCipher struct {
	newBlock func(key []byte) (cipher.Block, error)
	keySize  int
	gcm      bool
	iv       []byte
}

// readCipher reads an algorithm of RFC 3565 or RFC 5084, or the Triple DES that openssl
// still writes unless it is told otherwise.
func readCipher(r *berReader) contentCipher {
	r.enter(tagSequence)
	defer r.leave()
	c, known := map[string]contentCipher{
		arcNIST + "\x01\x02": {newBlock: aes.NewCipher, keySize: 16},
		arcNIST + "\x01\x16": {newBlock: aes.NewCipher, keySize: 24},
		oidAES256CBC:         {newBlock: aes.NewCipher, keySize: 32},
		arcNIST + "\x01\x06": {newBlock: aes.NewCipher, keySize: 16, gcm: true},
		arcNIST + "\x01\x1a": {newBlock: aes.NewCipher, keySize: 24, gcm: true},
		oidAES256GCM:         {newBlock: aes.NewCipher, keySize: 32, gcm: true},
		oidTripleDES:         {newBlock: des.NewTripleDESCipher, keySize: 24},
	}[string(r.value(tagOID))]
	if !known {
		r.fail(fmt.Errorf("its cipher is %w", errUnsupported))
	}
	if c.gcm {
		r.enter(tagSequence)
		defer r.leave()
	}
	c.iv = r.smallOctets(tagOctets)
	return c
}

// decrypt works in place. In CBC mode it fails only for what anyone can see.
func (c contentCipher) decrypt(key, content, tag []byte) ([]byte, error) {
	block, err := c.newBlock(key)
	if err != nil {
		return nil, err
	}
	if c.gcm {
		aead, err := cipher.NewGCMWithTagSize(block, len(tag))
		if err != nil || len(c.iv) != gcmNonceSize {
			return nil, fmt.Errorf("its size of GCM nonce or tag is %w", errUnsupported)
		}
		content = append(content, tag...)
		if content, err = aead.Open(content[:0], c.iv, content, nil); err != nil {
			return nil, errors.New("it fails its integrity check")
		}
		return content, nil
	}
	size := block.BlockSize()
	if len(c.iv) != size || len(content) == 0 || len(content)%size != 0 {
		return nil, errMalformed
	}
	cipher.NewCBCDecrypter(block, c.iv).CryptBlocks(content, content)
	// The padding is cut by its last byte and never checked.
	padding := int(content[len(content)-1])
	return content[:len(content)-subtle.ConstantTimeSelect(subtle.ConstantTimeLessOrEq(padding, size), padding, 0)], nil
}

// encrypt returns a new key, and all that follows the recipient infos.
func encrypt(entity envelope.Body, gcm bool) (key []byte, content envelope.Body, err error) {
	text := make([]byte, entity.Size(), entity.Size()+maxPadding)
	if _, err := io.ReadFull(entity.Open(), text); err != nil {
		return nil, content, fmt.Errorf("read the message: %w", err)
	}
	key = randomBytes(32)
	block, err := aes.NewCipher(key)
	if err != nil {
		return nil, content, err
	}
	var algorithm, mac []byte
	if gcm {
		aead, err := cipher.NewGCM(block)
		if err != nil {
			return nil, content, err
		}
		nonce := randomBytes(gcmNonceSize)
		algorithm = der(tagSequence, der(tagOID, []byte(oidAES256GCM)), der(tagSequence, der(tagOctets, nonce), der(tagInteger, []byte{gcmTagSize})))
		sealed := aead.Seal(text[:0], nonce, text, nil)
		text, mac = sealed[:len(text)], der(tagOctets, sealed[len(text):])
	} else {
		iv, padding := randomBytes(aes.BlockSize), aes.BlockSize-len(text)%aes.BlockSize
		algorithm = der(tagSequence, der(tagOID, []byte(oidAES256CBC)), der(tagOctets, iv))
		text = append(text, bytes.Repeat([]byte{byte(padding)}, padding)...)
		cipher.NewCBCEncrypter(block, iv).CryptBlocks(text, text)
	}
	more := int64(len(text))
	head := derStart(tagSequence, more, der(tagOID, []byte(oidData)), algorithm, derStart(tagContext, more))
	return key, envelope.JoinBodies(envelope.NewBody(head), envelope.NewBody(text), envelope.NewBody(mac)), nil
}
