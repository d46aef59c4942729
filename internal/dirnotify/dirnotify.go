// Package dirnotify tells what is happening to the files of one directory. Its
// events are hints: a share sends none, and any system may drop some.
package dirnotify

// An Op is what happened.
type Op int

// Linux tells the first four apart. Elsewhere they are all Changed.
const (
	Created Op = iota // by a writer, or as a hard link
	Written
	Closed // by a writer
	MovedIn
	Changed
	// Lost says that events were dropped, or that the directory itself has moved.
	// It has no name.
	Lost
)

// An Event is something that happened to the file of that name.
type Event struct {
	Op   Op
	Name string
}

// A Watch is a running subscription.
type Watch struct {
	// Events carries them in order, in batches.
	Events <-chan []Event

	source     source
	stop, done chan struct{}
}

// A source is the system's means of notification.
type source interface {
	// read waits for some events. It fails after close.
	read() ([]Event, error)
	close()
}

// Start watches dir until Stop is called.
func Start(dir string) (*Watch, error) {
	source, err := open(dir)
	if err != nil {
		return nil, err
	}
	events := make(chan []Event, 4)
	w := &Watch{Events: events, source: source, stop: make(chan struct{}), done: make(chan struct{})}
	go w.forward(events)
	return w, nil
}

func (w *Watch) forward(events chan<- []Event) {
	defer close(w.done)
	for {
		batch, err := w.source.read()
		if err != nil {
			batch = []Event{{Op: Lost}}
		}
		select {
		case events <- batch:
		case <-w.stop:
			return
		}
		if err != nil {
			return
		}
	}
}

// Stop ends the watch and waits for its goroutine.
func (w *Watch) Stop() {
	close(w.stop)
	w.source.close()
	<-w.done
}
