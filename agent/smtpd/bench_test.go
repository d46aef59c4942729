package smtpd_test

import (
	"bufio"
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/agent/smtpd"
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/mailtest"
)

func discard(context.Context, *envelope.Envelope, *envelope.Message) error { return nil }

func textLines(size int) string { return strings.Repeat(strings.Repeat("x", 78)+"\r\n", size/80) }

// BenchmarkReceive counts the client's time too. It does not pipeline.
func BenchmarkReceive(b *testing.B) {
	for _, size := range []int{4 << 10, 10 << 20} {
		b.Run(fmt.Sprint(size), func(b *testing.B) {
			server, _ := newServer(b)
			server.Transport = envelope.TransportFunc(discard)
			address, _ := start(b, server)
			c, data := dial(b, address).greet(), []byte("Subject: hello\r\n\r\n"+textLines(size)+".\r\n")
			b.SetBytes(int64(size))
			b.ReportAllocs()
			for b.Loop() {
				_, err := c.begin().conn.Write(data)
				mailtest.Must(b, err)
				c.expect("250 ")
			}
		})
	}
}

// These variables make the test program a server, whose memory can be measured alone.
const childCert, childKey = "SMTPD_TEST_CERT", "SMTPD_TEST_KEY"

// serveAsChild prints its address, and serves until its input ends.
func serveAsChild(certFile, keyFile string) error {
	cert, err := tls.LoadX509KeyPair(certFile, keyFile)
	if err != nil {
		return err
	}
	pipeline, err := agent.NewPipeline(agent.Config{Domains: map[string]agent.DomainKind{"example.net": agent.Authoritative}})
	if err != nil {
		return err
	}
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	fmt.Println(l.Addr())
	go func() {
		_, _ = io.Copy(io.Discard, os.Stdin)
		_ = l.Close()
	}()
	server := &smtpd.Server{Transport: envelope.TransportFunc(discard), Pipeline: pipeline, TLSConfig: &tls.Config{Certificates: []tls.Certificate{cert}}}
	return server.Serve(context.Background(), l)
}

func startChild(b *testing.B, cert mailtest.LocalCertificate) (address string, pid int) {
	child := exec.Command(os.Args[0])
	child.Env = append(os.Environ(), childCert+"="+cert.CertFile, childKey+"="+cert.KeyFile)
	in, err := child.StdinPipe()
	mailtest.Must(b, err)
	out, err := child.StdoutPipe()
	mailtest.Must(b, err)
	mailtest.Must(b, child.Start())
	b.Cleanup(func() {
		_ = in.Close()
		_ = child.Wait() // it reports its closed listener
	})
	address, err = bufio.NewReader(out).ReadString('\n')
	mailtest.Must(b, err)
	return strings.TrimSpace(address), child.Process.Pid
}

func peakMiB(b *testing.B, pid int) (kib float64) {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	if err != nil {
		b.Skip("this system does not report a process's peak memory")
	}
	_, peak, _ := strings.Cut(string(status), "VmHWM:")
	_, err = fmt.Sscan(peak, &kib)
	mailtest.Must(b, err)
	return kib / 1024
}

// BenchmarkThousandConnections times a good client beside 1,000 that have stalled, and
// reports the peak resident memory of the server's process, up to when they all finish.
func BenchmarkThousandConnections(b *testing.B) {
	cert := mailtest.NewLocalCertificate(b)
	for _, bench := range []struct {
		name, partial string
		secure        *tls.Config
	}{
		{name: "idle"},
		{name: "4KB", partial: "Subject: slow\r\n\r\n" + textLines(4000)},
		{name: "250KB", partial: numbered("X-Field: %060d", 150) + "\r\n" + textLines(240_000)},
		{name: "250KB-header", partial: numbered("X:%d", 28_000) + "\r\n"},
		{name: "4KB-TLS", partial: "Subject: slow\r\n\r\n" + textLines(4000), secure: cert.Client},
		{name: "250KB-TLS", partial: "Subject: slow\r\n\r\n" + textLines(250_000), secure: cert.Client},
	} {
		b.Run(bench.name, func(b *testing.B) {
			address, pid := startChild(b, cert)
			slow := crowd(b, address, bench.secure, bench.partial)
			good := dial(b, address).greet()
			for b.Loop() {
				good.deliver()
			}
			if bench.partial != "" {
				for _, c := range slow {
					c.write(".\r\n")
				}
				for _, c := range slow {
					c.expect("250 ")
				}
			}
			peak := peakMiB(b, pid)
			if b.ReportMetric(peak, "peak-MiB"); peak > 128 {
				b.Errorf("the server took %.0f MiB, and may take 128", peak)
			}
		})
	}
}
