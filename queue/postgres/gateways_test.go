package postgres

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"log"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/mailtest"
	"github.com/mailroot/mailroot/internal/receipt"
	"github.com/mailroot/mailroot/queue"
)

// With these set, the test binary is a gateway.
const (
	gatewayURL    = "MAILROOT_TEST_URL"
	gatewaySchema = "MAILROOT_TEST_SCHEMA"
	gatewayLease  = "MAILROOT_TEST_LEASE"
)

const gatewayConcurrency = 32

// runGateway queues a 4 KB message for each number that it reads, and prints what
// it has queued and delivered. Deliveries wait for the line "go". The first, which
// it prints as held, also waits for "all".
func runGateway(url string) {
	lease, _ := time.ParseDuration(os.Getenv(gatewayLease))
	gates := map[string]chan struct{}{"go": make(chan struct{}), "all": make(chan struct{})}
	var first sync.Once
	deliver := envelope.TransportFunc(func(_ context.Context, env *envelope.Envelope, _ *envelope.Message) error {
		gate := gates["go"]
		first.Do(func() {
			gate = gates["all"]
			fmt.Println("held", env.ID)
		})
		<-gate
		_, err := fmt.Println("delivered", env.ID)
		return err
	})
	q, err := queue.Open("", queue.Config{
		Store: Store(Config{URL: url, Schema: os.Getenv(gatewaySchema), Lease: lease}),
		Hops:  map[string]queue.Hop{envelope.DefaultHop: {Transport: deliver, Concurrency: gatewayConcurrency}},
	})
	if err != nil {
		log.Fatal(err)
	}
	go func() { _ = q.Run(context.Background()) }()

	var senders sync.WaitGroup
	numbers := make(chan string)
	for range 64 {
		senders.Go(func() {
			for number := range numbers {
				submit(q, number)
			}
		})
	}
	for lines := bufio.NewScanner(os.Stdin); lines.Scan(); {
		if gate, ok := gates[lines.Text()]; ok {
			close(gate)
		} else {
			numbers <- lines.Text()
		}
	}
	close(numbers)
	senders.Wait()
	if err := q.Close(); err != nil {
		log.Fatal(err)
	}
}

func smallMessage() *envelope.Message {
	return &envelope.Message{Body: envelope.NewBody([]byte(strings.Repeat("0123456789abcd\r\n", 256)))}
}

// submit keeps trying under one receipt, as a directory watcher does.
func submit(q *queue.Queue, number string) {
	env := mailtest.Envelope("sender@example.com", "recipient@example.net")
	env.ID = number
	msg := smallMessage()
	for q.Send(receipt.With(context.Background(), &receipt.Ticket{File: []byte(number), Repeat: true}), env, msg) != nil {
		time.Sleep(20 * time.Millisecond)
	}
	fmt.Println("queued", number)
}

// A trial is three gateways at work on one database.
type trial struct {
	*fixture
	total    int
	gateways [3]*gateway
	tasks    sync.WaitGroup

	mu         sync.Mutex
	queued     map[int]bool
	delivered  map[int]time.Time
	duplicates int
}

type gateway struct {
	cmd    *exec.Cmd
	input  io.WriteCloser
	held   chan int
	exited chan error
}

func (tr *trial) start(lease time.Duration) *gateway {
	g := &gateway{cmd: exec.CommandContext(tr.Context(), os.Args[0]), held: make(chan int, 1), exited: make(chan error, 1)}
	g.cmd.Env = append(os.Environ(), gatewayURL+"="+tr.config.URL, gatewaySchema+"="+tr.config.Schema, gatewayLease+"="+lease.String(),
		"GORACE=atexit_sleep_ms=0")
	g.cmd.Stderr = os.Stderr
	output, err := g.cmd.StdoutPipe()
	tr.expect(err, nil)
	g.input, err = g.cmd.StdinPipe()
	tr.expect(err, nil)
	tr.expect(g.cmd.Start(), nil)
	tr.tasks.Go(func() {
		for lines := bufio.NewScanner(output); lines.Scan(); {
			tr.note(g, lines.Text())
		}
		g.exited <- g.cmd.Wait()
	})
	return g
}

func (tr *trial) note(g *gateway, line string) {
	what, text, _ := strings.Cut(line, " ")
	number, _ := strconv.Atoi(text)
	tr.mu.Lock()
	defer tr.mu.Unlock()
	switch _, again := tr.delivered[number]; {
	case what == "held":
		g.held <- number
	case what == "queued":
		tr.queued[number] = true
	case again:
		tr.duplicates++
	default:
		tr.delivered[number] = time.Now()
	}
}

// feed gives a gateway every third number in a range, unless it is queued already.
func (tr *trial) feed(g *gateway, from, to int) {
	for number := from; number < to; number += len(tr.gateways) {
		tr.mu.Lock()
		queued := tr.queued[number]
		tr.mu.Unlock()
		if !queued {
			fmt.Fprintln(g.input, number)
		}
	}
}

func (tr *trial) awaitDeliveries(count int) {
	tr.eventually(fmt.Sprint(count, " deliveries"), func() bool {
		tr.mu.Lock()
		defer tr.mu.Unlock()
		return len(tr.delivered) >= count
	})
}

type trialResult struct {
	lost, duplicated          int
	elapsed, takeOver, outage time.Duration
}

// runTrial delivers total messages. With trouble, the first gateway is killed a
// third of the way, holding claims, and the database crashes at half.
func runTrial(f *fixture, total int, lease time.Duration, trouble bool) (result trialResult) {
	tr := &trial{fixture: f, total: total, queued: map[int]bool{}, delivered: map[int]time.Time{}}
	f.Cleanup(tr.tasks.Wait)
	// More than two gateways can hold, so that each is sure to take part.
	const opening = 6 * gatewayConcurrency
	var held [3]int
	for i := range tr.gateways {
		tr.gateways[i] = tr.start(lease)
		tr.feed(tr.gateways[i], i, opening)
	}
	for i, g := range tr.gateways {
		select {
		case held[i] = <-g.held:
		case err := <-g.exited:
			f.Fatal("a gateway ended: ", err)
		}
	}

	began, killed, survivors := time.Now(), time.Time{}, tr.gateways[:]
	if trouble {
		survivors = survivors[1:]
	}
	for _, g := range survivors {
		fmt.Fprintln(g.input, "all")
	}
	for i, g := range tr.gateways {
		fmt.Fprintln(g.input, "go")
		tr.tasks.Go(func() { tr.feed(g, opening+i, total) })
	}
	if trouble {
		killed, result.outage = tr.makeTrouble()
	}
	tr.finish(survivors)

	for _, at := range tr.delivered {
		result.elapsed = max(result.elapsed, at.Sub(began))
	}
	if result.lost, result.duplicated = total-len(tr.delivered), tr.duplicates; trouble {
		result.takeOver = tr.delivered[held[0]].Sub(killed)
	}
	return result
}

func (tr *trial) makeTrouble() (killed time.Time, outage time.Duration) {
	tr.awaitDeliveries(tr.total / 3)
	tr.expect(tr.gateways[0].cmd.Process.Kill(), nil)
	killed = time.Now()
	if err := <-tr.gateways[0].exited; err == nil {
		tr.Fatal("the gateway ended before it was killed")
	}
	tr.tasks.Go(func() { tr.feed(tr.gateways[1], 0, tr.total) }) // what it had not acknowledged

	tr.awaitDeliveries(tr.total / 2)
	crashed := time.Now()
	tr.cluster.Crash(tr)
	tr.cluster.Restart(tr)
	return killed, time.Since(crashed)
}

// finish waits until everything has been queued and nothing is left.
func (tr *trial) finish(survivors []*gateway) {
	tr.eventually("all to be queued", func() bool {
		tr.mu.Lock()
		defer tr.mu.Unlock()
		return len(tr.queued) == tr.total
	})
	tr.eventually("an empty queue", func() bool { return tr.sql(`SELECT EXISTS (SELECT FROM messages)`) == "f" })
	for _, g := range survivors {
		tr.expect(g.input.Close(), nil)
		tr.expect(<-g.exited, nil)
	}
	tr.tasks.Wait()
	tr.expectSQL(`SELECT count(*) FROM chunks`, "0")
}

func threeGateways(f *fixture) {
	if result := runTrial(f, 900, time.Hour, false); result.lost != 0 || result.duplicated != 0 {
		f.Errorf("got %+v", result)
	}
}

func threeGatewaysInTrouble(f *fixture) {
	if result := runTrial(f, 900, time.Second, true); result.lost != 0 || result.takeOver <= 0 {
		f.Errorf("got %+v", result)
	}
}
