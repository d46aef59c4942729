package admin

import (
	"fmt"
	"time"
)

// The chart's own units. The style sheet stretches it to fit.
const (
	barPitch    = 10
	chartHeight = 100
)

// A chart has a stack of outcomes for each minute, and a line for the mail accepted.
type chart struct {
	Bars      []bar
	Line      string
	Top, Half int
	Total     flow
	Quiet     bool
}

type bar struct {
	flow
	X      int
	Time   string
	Pieces []piece
}

type piece struct {
	Class     string
	Y, Height float64
}

func newChart(flows []flow) chart {
	var c chart
	peak := 0
	for _, f := range flows {
		peak = max(peak, f.Accepted, f.Delivered+f.Deferred+f.Failed)
		c.Total.Accepted += f.Accepted
		c.Total.Delivered += f.Delivered
		c.Total.Deferred += f.Deferred
		c.Total.Failed += f.Failed
	}
	c.Quiet, c.Top = peak == 0, roundUp(peak)
	c.Half = c.Top / 2
	scale := chartHeight / float64(c.Top)
	for i, f := range flows {
		b, y := bar{flow: f, X: i * barPitch, Time: time.Unix(f.minute*60, 0).UTC().Format("15:04")}, float64(chartHeight)
		stack := func(class string, count int) {
			if count > 0 {
				y -= float64(count) * scale
				b.Pieces = append(b.Pieces, piece{class, y, float64(count) * scale})
			}
		}
		stack("delivered", f.Delivered)
		stack("deferred", f.Deferred)
		stack("failed", f.Failed)
		c.Bars = append(c.Bars, b)
		if i < len(flows)-1 { // the last minute is unfinished, and would always look like a fall
			c.Line += fmt.Sprintf("%d,%.1f ", b.X+barPitch/2, chartHeight-float64(f.Accepted)*scale)
		}
	}
	return c
}

// roundUp returns a round, even number that is at least n.
func roundUp(n int) int {
	for power := 1; ; power *= 10 {
		for _, step := range []int{2, 4, 6, 8, 10} {
			if step*power >= n {
				return step * power
			}
		}
	}
}
