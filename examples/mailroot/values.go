package main

import (
	"fmt"
	"math"
	"net/netip"
	"os"
	"strconv"
	"strings"
	"time"
)

// off switches off a limit or a timer, as a negative value does in Go.
const off = "off"

// A duration is written as "90s", "4h", "2d" or "off".
type duration struct{ time.Duration }

func (d duration) value() any { return d.Duration }

func (d *duration) UnmarshalText(text []byte) (err error) {
	const maxDays = 100_000
	number, inDays := strings.CutSuffix(string(text), "d")
	switch days, daysErr := strconv.ParseFloat(number, 64); {
	case string(text) == off:
		d.Duration = -1
	case inDays && daysErr == nil && math.Abs(days) <= maxDays:
		d.Duration = time.Duration(days * float64(24*time.Hour))
	default:
		if d.Duration, err = time.ParseDuration(string(text)); err != nil {
			return fmt.Errorf(`%q is not a duration such as "90s", "4h" or "2d"`, text)
		}
	}
	return nil
}

// A size is written as a number of bytes, or as "64KiB", "10MB" or "off". As in
// Exchange, KB is 1024 bytes.
type size struct{ bytes int64 }

func (s size) value() any { return s.bytes }

func (s *size) UnmarshalText(text []byte) error {
	if string(text) == off {
		s.bytes = -1
		return nil
	}
	number := strings.TrimRight(string(text), "KMGTiBkmgtIb ")
	unit := strings.ToUpper(strings.TrimSpace(string(text[len(number):])))
	shift, known := map[string]int{"": 0, "B": 0, "KB": 10, "KIB": 10, "MB": 20, "MIB": 20, "GB": 30, "GIB": 30, "TB": 40, "TIB": 40}[unit]
	n, err := strconv.ParseInt(strings.ReplaceAll(number, "_", ""), 10, 64)
	if err != nil || !known || n<<shift>>shift != n {
		return fmt.Errorf(`%q is not a size such as 4096, "64KiB" or "10MiB"`, text)
	}
	s.bytes = n << shift
	return nil
}

// A network is written as "192.0.2.0/24", or as one address.
type network struct{ prefix netip.Prefix }

func (n network) value() any { return n.prefix }

func (n *network) UnmarshalText(text []byte) (err error) {
	if ip, err := netip.ParseAddr(string(text)); err == nil {
		n.prefix = netip.PrefixFrom(ip, ip.BitLen())
		return nil
	}
	if n.prefix, err = netip.ParsePrefix(string(text)); err != nil {
		return fmt.Errorf(`%q is not a network such as "192.0.2.0/24"`, text)
	}
	return nil
}

// A secret says where a password or a token lies: {file = "…"} or {env = "…"}.
type secret struct {
	File string
	Env  string
}

func (s secret) isSet() bool { return s != secret{} }

// secret reads the secret under the given key. It is empty if it is not set.
func (c *config) secret(key string, s secret) (string, error) {
	text := os.Getenv(s.Env)
	switch {
	case !s.isSet():
		return "", nil
	case s.File != "" && s.Env != "":
		return "", usagef("%s: give a file or an environment variable, not both", key)
	case s.File != "":
		data, err := readText(c.file(s.File))
		if err != nil {
			return "", usagef("%s: %w", key, err)
		}
		text = strings.TrimRight(string(data), "\r\n")
	}
	if text == "" {
		return "", usagef("%s: %s is empty", key, s.File+s.Env)
	}
	return text, nil
}
