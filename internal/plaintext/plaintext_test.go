package plaintext

import (
	"bytes"
	"encoding/binary"
	"errors"
	"regexp"
	"strings"
	"testing"
	"unicode/utf16"
	"unicode/utf8"

	"pgregory.net/rapid"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/mailtest"
	"github.com/mailroot/mailroot/internal/mimepart"
)

// The rules again, in their plainest form.
var (
	anyLineEnd = regexp.MustCompile(`\r{0,15}\n|\r`)
	twoDots    = regexp.MustCompile(`(?m)^\.\.`)
	oneDot     = regexp.MustCompile(`(?m)^\.($|[^.])`)
)

func repaired(text string, unstuff bool) string {
	if text = anyLineEnd.ReplaceAllString(text, "\r\n"); unstuff {
		text = twoDots.ReplaceAllString(text, ".")
	}
	return text
}

func onDisk(data string) Text {
	return Of(envelope.NewBodyAt(strings.NewReader(data), int64(len(data))))
}

func drawPieces(t *rapid.T, pieces ...string) string {
	return strings.Join(rapid.SliceOfN(rapid.SampledFrom(pieces), 0, 24).Draw(t, "pieces"), "")
}

// drawPadding returns enough text to put the edge of a block inside what follows.
func drawPadding(t *rapid.T, width, following int) string {
	blocks := rapid.IntRange(0, 2).Draw(t, "blocks")
	return strings.Repeat("x", max(0, blocks*blockSize/width-rapid.IntRange(0, following).Draw(t, "overlap")))
}

func checkReads(t *rapid.T, text Text, err error, want string) {
	if err != nil || text.Size() != int64(len(want)) {
		t.Fatalf("%d bytes, want %d: %v", text.Size(), len(want), err)
	}
	for _, start := range []int{max(0, len(want)-rapid.IntRange(0, 60).Draw(t, "tail")), 0} {
		got, err := text.Slice(int64(start), text.Size()).Bytes()
		if err != nil || string(got) != want[start:] {
			t.Fatalf("from %d: got %q, want %q: %v", start, bytes.TrimLeft(got, "x"), strings.TrimLeft(want[start:], "x"), err)
		}
	}
}

func TestBlocksAgreeWithWhole(t *testing.T) {
	mailtest.Property(t, func(t *rapid.T) {
		odd := []string{"\r", "\n", "\r\n", ".", "..", "a", strings.Repeat("\r", 15)}
		before, kept, after := drawPieces(t, odd...), drawPieces(t, odd...), "\n"+drawPieces(t, odd...)
		padding := drawPadding(t, 1, len(before+kept+after))
		start := int64(len(padding) + len("x") + len(before))
		r := Repair{Unstuff: rapid.Bool().Draw(t, "unstuff"), Keep: []mimepart.Range{{Start: start, End: start + int64(len(kept))}}}
		text, err := r.Apply(onDisk(padding + "x" + before + kept + after))
		checkReads(t, text, err, padding+repaired("x"+before, r.Unstuff)+kept+repaired(after, r.Unstuff))
	})
}

func TestSurveysAgreeWithWhole(t *testing.T) {
	mailtest.Property(t, func(t *rapid.T) {
		tail := drawPieces(t, "\r\n", "\r\n", ".", "a", "é", "😀", rapid.SampledFrom([]string{"\r", "\n", "\xa9", "b"}).Draw(t, "odd"))
		padding := drawPadding(t, 1, len(tail))
		text, short := onDisk(padding+tail), padding[:min(1, len(padding))]+tail
		clean := repaired(short, false)
		want := Lines{OddEnds: clean != short, Unfinished: short != "" && !strings.HasSuffix(clean, "\n"),
			OneDot: oneDot.MatchString(clean), TwoDots: twoDots.MatchString(clean)}
		if got, err := text.Lines(); got != want || err != nil {
			t.Fatalf("got %+v, want %+v: %v", got, want, err)
		}
		got, err := text.Repertoire()
		if err != nil || (got == Legacy) == utf8.ValidString(tail) || got != Legacy && (got == ASCII) != (utf8.RuneCountInString(tail) == len(tail)) {
			t.Fatalf("repertoire %d: %v", got, err)
		}
	})
}

func TestWideText(t *testing.T) {
	mailtest.Property(t, func(t *rapid.T) {
		order := rapid.SampledFrom([]binary.AppendByteOrder{binary.LittleEndian, binary.BigEndian}).Draw(t, "order")
		width := rapid.SampledFrom([]int{2, 4}).Draw(t, "width")
		tail := drawPieces(t, "a", "é", "語", "😀")
		want := rapid.SampledFrom([]string{"\ufeffT", "To"}).Draw(t, "start") + drawPadding(t, width, len(tail)) + tail
		var data []byte
		if width == 2 {
			for _, unit := range utf16.Encode([]rune(want)) {
				data = order.AppendUint16(data, unit)
			}
		} else {
			for _, r := range want {
				data = order.AppendUint32(data, uint32(r))
			}
		}
		text, err := Detect(data).Decode(onDisk(string(data)))
		checkReads(t, text, err, want)
	})
}

func TestBrokenUTF16(t *testing.T) {
	data := []byte("\xff\xfe\x00\xd8a\x00\x00\xdcb")
	text, err := Detect(data).Decode(InMemory(data))
	mailtest.Must(t, err)
	if got, _ := text.Bytes(); string(got) != "\ufeff\ufffda\ufffd" {
		t.Errorf("got %+q", got)
	}
}

func TestChangedFileIsAnError(t *testing.T) {
	data := bytes.Repeat([]byte("line\n"), blockSize)
	text, err := Repair{}.Apply(InMemory(data))
	mailtest.Must(t, err)
	data[0] = '\n'
	if _, err := text.Bytes(); !errors.Is(err, errChanged) {
		t.Errorf("got %v", err)
	}
}
