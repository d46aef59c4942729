package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/url"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/envelope/dsn"
	"github.com/mailroot/mailroot/pickup"
	"github.com/mailroot/mailroot/queue"
	"github.com/mailroot/mailroot/queue/postgres"
	"github.com/mailroot/mailroot/replay"
)

// config is the configuration file, with the flags laid over it. decodeTOML says
// how its fields become keys. Those of type hidden take a library setting out of
// the file, because it is set once for the whole gateway or is a secret.
type config struct {
	Root       string
	Hostname   string
	Postmaster envelope.Address
	Rate       *int
	IIS        bool
	LogLevel   slog.Level

	Pickup   pickupConfig
	Replay   replayConfig
	Listener listenerConfig
	Pipeline pipelineConfig
	Agents   agentsConfig
	Queue    queueConfig
	Hops     map[string]*hopConfig
	Logs     logsConfig
	Admin    adminConfig

	// Base is the directory that the names of files are relative to.
	Base string `toml:"-"`
}

// hidden has no fields, so it gets no key.
type hidden struct{}

// directoryConfig holds what the Pickup and Replay directories have in common.
type directoryConfig struct {
	Enabled      *bool
	Dir          string
	AnyName      bool
	Concurrency  int
	PollInterval time.Duration
	SettleTime   time.Duration
}

func isOn(enabled *bool) bool { return enabled == nil || *enabled }

type pickupConfig struct {
	directoryConfig
	pickup.Parser
}

type replayConfig struct {
	directoryConfig
	replay.Parser
	Hostname hidden
}

type pipelineConfig struct {
	agent.Config
	Directory []agent.Entry
	Reporter  hidden
}

type queueConfig struct {
	queue.Config
	Dir             string
	MaxOriginalSize int64
	Postgres        postgres.Config
	Hops, Reporter  hidden
}

// placeFlags are how every command finds a gateway.
type placeFlags struct {
	Root   string `placeholder:"DIR" help:"The gateway's directory."`
	Config string `placeholder:"FILE" help:"A TOML file of settings. Flags win over it."`
	Store  string `placeholder:"URL" help:"A postgres:// URL for a shared queue, in place of the disk store."`
}

func (f *placeFlags) load() (*config, error) {
	c, err := readConfig(f.Config)
	if err != nil {
		return nil, err
	}
	if c.Root = cmp.Or(f.Root, c.file(c.Root)); c.Root == "" {
		return nil, usagef("give --root DIR, or a --config file that sets root")
	}
	if f.Store != "" {
		if err := checkStoreFlag(f.Store); err != nil {
			return nil, err
		}
		c.Queue.Postgres.URL = f.Store
	}
	return c, nil
}

func checkStoreFlag(text string) error {
	u, err := url.Parse(text)
	if err != nil || u.Scheme != "postgres" && u.Scheme != "postgresql" {
		return usagef("--store must be a postgres:// URL") // the text may hold a password
	}
	if _, has := u.User.Password(); has || u.Query().Has("password") || u.Query().Has("sslpassword") {
		return usagef("--store must not hold a password, since other users can read a command line; set PGPASSWORD or PGPASSFILE")
	}
	return nil
}

func readConfig(path string) (*config, error) {
	c := &config{Base: filepath.Dir(path)}
	if path == "" {
		return c, nil
	}
	text, err := readText(path)
	if err != nil {
		return nil, usageError{err}
	}
	if err := decodeTOML(text, c); err != nil {
		return nil, usagef("%s: %w", path, err)
	}
	return c, nil
}

// readText reads a file of settings as UTF-8, even if a Windows editor saved it
// with a byte-order mark or as UTF-16.
func readText(path string) ([]byte, error) {
	const maxSize = 16 << 20
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	text, err := io.ReadAll(io.LimitReader(transform.NewReader(file, unicode.BOMOverride(transform.Nop)), maxSize+1))
	if len(text) > maxSize {
		err = fmt.Errorf("%s is larger than %d MiB", path, maxSize>>20)
	}
	return text, errors.Join(err, file.Close())
}

func relativeTo(base, path string) string {
	if path == "" || filepath.IsAbs(path) {
		return path
	}
	return filepath.Join(base, path)
}

// file places a file that the configuration names: beside the configuration.
func (c *config) file(path string) string { return relativeTo(c.Base, path) }

// dir places a directory that the configuration names: under the root.
func (c *config) dir(path, byDefault string) string {
	return relativeTo(c.Root, cmp.Or(path, byDefault))
}

func (c *config) queueDir() string { return c.dir(c.Queue.Dir, "queue") }

func (c *config) hasDiskQueue() bool {
	_, err := os.Stat(filepath.Join(c.queueDir(), "queue.db"))
	return err == nil
}

// exportsDir holds the files of an export while they are being sent.
func (c *config) exportsDir() string { return filepath.Join(c.queueDir(), "exports") }

func (c *config) reporter() dsn.Reporter {
	return dsn.Reporter{Hostname: c.Hostname, From: c.Postmaster, MaxOriginalSize: c.Queue.MaxOriginalSize}
}

func (c *config) pickupParser() *pickup.Parser {
	p := &c.Pickup.Parser
	p.DefaultDomain, p.UnstuffDots = cmp.Or(p.DefaultDomain, c.Hostname), p.UnstuffDots || c.IIS
	return p
}

func (c *config) replayParser() *replay.Parser {
	c.Replay.Parser.Hostname = c.Hostname
	return &c.Replay.Parser
}
