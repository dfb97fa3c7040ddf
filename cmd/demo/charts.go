package main

import (
	"bytes"
	"cmp"
	"fmt"
	"image/color"
	"math"
	"os"
	"slices"
	"strings"
	"time"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/font"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgsvg"
)

// These stay apart for readers who are colour-blind.
var colours = map[string]color.Color{
	"direct": color.RGBA{213, 94, 0, 255}, "windowed": color.RGBA{204, 121, 167, 255}, "sluice": color.RGBA{0, 114, 178, 255},
}

var (
	dashed = []vg.Length{5, 3}
	dotted = []vg.Length{1.5, 2}
)

// chart is one quantity over time, for every run.
type chart struct {
	title, unit string
	series      []series
	logScale    bool
}

// series is a line for each run. Its value is given a sample and the one about
// a second before it, and is false where there is nothing to draw.
type series struct {
	label  string
	dashes []vg.Length
	shared bool // the same for all runs, so drawn once, in grey
	value  func(now, before sample) (float64, bool)
}

func percentile(label string, dashes []vg.Length, of func(sample) time.Duration) series {
	return series{label: label, dashes: dashes, value: func(s, _ sample) (float64, bool) { return of(s).Seconds(), s.succeeded > 0 }}
}

var charts = []chart{
	{title: "Requests finished without error", unit: "requests", series: []series{
		{value: func(s, _ sample) (float64, bool) { return float64(s.succeeded), true }},
	}},
	{title: "Send rate against the limit", unit: "calls a second", logScale: true, series: []series{
		{value: func(s, before sample) (float64, bool) {
			return max(1, float64(s.calls-before.calls)/max(1, (s.at-before.at).Seconds())), s.at > 0
		}},
		{label: "limit", dashes: dashed, shared: true, value: func(s, _ sample) (float64, bool) { return s.limit, s.limit > 0 }},
	}},
	{title: "Refusals so far", unit: "calls", series: []series{
		{value: func(s, _ sample) (float64, bool) { return float64(s.throttled), true }},
	}},
	{title: "Latency of the successes so far", unit: "seconds", series: []series{
		percentile("p50", nil, func(s sample) time.Duration { return s.p50 }),
		percentile("p95", dashed, func(s sample) time.Duration { return s.p95 }),
		percentile("p99", dotted, func(s sample) time.Duration { return s.p99 }),
	}},
	{title: "Mean batch size over the last second", unit: "requests", series: []series{
		{value: func(s, before sample) (float64, bool) {
			return (s.items - before.items) / (s.batches - before.batches), s.batches > before.batches
		}},
	}},
}

func (s series) points(history []sample) (points plotter.XYs) {
	const aSecond = int(time.Second / sampleInterval)
	for i, now := range history {
		var before sample
		if i >= aSecond {
			before = history[i-aSecond]
		}
		if value, ok := s.value(now, before); ok {
			points = append(points, plotter.XY{X: now.at.Seconds(), Y: value})
		}
	}
	return points
}

// roundTicks marks an axis that starts at zero, in steps of 1, 2 or 5 times a
// power of ten.
func roundTicks(_, most float64) (ticks []plot.Tick) {
	const mostSteps = 6
	step := math.Pow(10, math.Floor(math.Log10(max(most, 0.01)/mostSteps)))
	for _, factor := range []float64{2, 2.5, 2} {
		if most/step > mostSteps {
			step *= factor
		}
	}
	for i := 0.0; i*step <= most; i++ {
		ticks = append(ticks, plot.Tick{Value: i * step, Label: fmt.Sprintf("%.6g", i*step)})
	}
	return ticks
}

// svg draws the chart, with its legend to the right.
func (c chart) svg(runs []*run) ([]byte, error) {
	plot.DefaultFont = font.Font{Typeface: "Liberation", Variant: "Sans"}
	p, legend := plot.New(), plot.NewLegend()
	p.Title.Text, p.X.Label.Text, p.Y.Label.Text, p.Title.Padding = c.title, "seconds", c.unit, 8
	grid := plotter.NewGrid()
	grid.Vertical.Color, grid.Horizontal.Color = color.Gray{235}, color.Gray{235}
	p.Add(grid)

	longest := slices.MaxFunc(runs, func(a, b *run) int { return cmp.Compare(a.latest().at, b.latest().at) })
	for _, r := range runs {
		for _, s := range c.series {
			points := s.points(r.history())
			if len(points) == 0 || s.shared && r != longest {
				continue
			}
			line, err := plotter.NewLine(points)
			if err != nil {
				return nil, err
			}
			label := r.name + " " + s.label
			if line.Color, line.Width, line.Dashes = colours[r.name], 1.6, s.dashes; s.shared {
				line.Color, label = color.Gray{90}, s.label
			}
			p.Add(line)
			legend.Add(strings.TrimSpace(label), line)
		}
	}
	p.X.Min, p.X.Max, p.Y.Min, p.Y.Max = 0, longest.latest().at.Seconds(), 0, 1.08*max(p.Y.Max, 1)
	p.X.Tick.Marker, p.Y.Tick.Marker = plot.TickerFunc(roundTicks), plot.TickerFunc(roundTicks)
	if c.logScale {
		p.Y.Min, p.Y.Max, p.Y.Scale, p.Y.Tick.Marker = 1, max(p.Y.Max, 10), plot.LogScale{}, plot.LogTicks{Prec: -1}
	}

	const width, height, legendWidth = 560, 230, 105
	image := vgsvg.New(width, height)
	canvas := draw.New(image)
	canvas.SetColor(color.White)
	canvas.Fill(canvas.Path())
	p.Draw(draw.Crop(canvas, 4, -legendWidth, 4, -4))
	legend.Top, legend.Left, legend.TextStyle.Font.Size, legend.Padding = true, true, 10, 2
	legend.Draw(draw.Crop(canvas, width-legendWidth+10, 0, 0, -28))

	var out bytes.Buffer
	_, err := image.WriteTo(&out)
	// Not every reader has the typeface. Arial has the same widths.
	return bytes.ReplaceAll(out.Bytes(), []byte("font-family:Liberation Sans"), []byte("font-family:Liberation Sans,Arial,sans-serif")), err
}

func writeChart(path string, runs []*run) error {
	image, err := charts[0].svg(runs)
	if err == nil {
		err = os.WriteFile(path, image, 0o644)
	}
	if err != nil {
		return fmt.Errorf("--chart: %w", err)
	}
	return nil
}
