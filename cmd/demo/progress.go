package main

import (
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"time"

	tea "charm.land/bubbletea/v2"
	"charm.land/lipgloss/v2"
	"github.com/charmbracelet/x/term"
)

// showProgress returns once done is closed. It draws a live view if it may and
// out is a terminal, and otherwise prints a line now and then.
func showProgress(out io.Writer, title string, runs []*run, done <-chan struct{}, mayDraw bool) {
	if file, ok := out.(*os.File); ok && mayDraw && term.IsTerminal(file.Fd()) && os.Getenv("TERM") != "dumb" {
		view := liveView{title: title, runs: runs, done: done, plain: os.Getenv("NO_COLOR") != ""}
		// Without input the terminal keeps its mode, so Ctrl-C stays a signal.
		if _, err := tea.NewProgram(view, tea.WithOutput(out), tea.WithInput(nil), tea.WithoutSignalHandler()).Run(); err == nil {
			return
		}
	}
	_, _ = fmt.Fprintln(out, title)
	started, ticker := time.Now(), time.NewTicker(2*time.Second)
	defer ticker.Stop()
	for {
		select {
		case <-done:
			return
		case <-ticker.C:
		}
		line := fmt.Sprintf("%3.0f s", time.Since(started).Seconds())
		for _, r := range runs {
			s := r.latest()
			line += fmt.Sprintf(" | %s %d ok, %d failed", r.name, s.succeeded, s.failed)
			if len(s.beliefs) > 0 {
				line += ", believes " + describeBeliefs(s.beliefs)
			}
		}
		_, _ = fmt.Fprintln(out, line)
	}
}

// liveView is the terminal's picture of the runs.
type liveView struct {
	title string
	runs  []*run
	done  <-chan struct{}
	plain bool
	ended bool
}

const viewWidth = 80

type frame struct{ last bool }

func (v liveView) Init() tea.Cmd { return v.nextFrame }

func (v liveView) nextFrame() tea.Msg {
	select {
	case <-v.done:
		return frame{last: true}
	case <-time.After(sampleInterval / 2):
		return frame{}
	}
}

func (v liveView) Update(msg tea.Msg) (tea.Model, tea.Cmd) {
	switch f, ok := msg.(frame); {
	case !ok:
		return v, nil
	case f.last:
		v.ended = true
		return v, tea.Quit
	}
	return v, v.nextFrame
}

func (v liveView) View() tea.View {
	const barWidth = 28
	lines := []string{v.title, "", fmt.Sprintf("%-9s %-*s %7s %7s %7s %7s %7s", "", barWidth, "", "ok", "failed", "calls", "refused", "time")}
	for _, r := range v.runs {
		s := r.latest()
		good := s.succeeded * barWidth / r.total()
		bad := (s.succeeded+s.failed)*barWidth/r.total() - good
		bar := v.paint("2", "█", good) + v.paint("1", "×", bad) + v.paint("8", "·", barWidth-good-bad)
		lines = append(lines, fmt.Sprintf("%-9s %s %7d %7d %7d %7d %5.1f s", r.name, bar, s.succeeded, s.failed, s.calls, s.throttled, s.at.Seconds()))
	}
	// The table that follows the last frame has the limits under it.
	if limits := limitLines(v.runs); limits != nil && !v.ended {
		s, pace := v.runs[len(v.runs)-1].latest(), "unpaced"
		if s.rate > 0 {
			pace = fmt.Sprintf("pacing at %.1f/s", s.rate)
		}
		lines = slices.Concat(lines, []string{"", fmt.Sprintf("sluice is %s, with %d queued in %d buckets", pace, s.queued, s.buckets)}, limits)
	}
	for i, line := range lines {
		if lipgloss.Width(line) > viewWidth {
			lines[i] = lipgloss.Wrap(line, viewWidth, "")
		}
	}
	return tea.NewView(strings.Join(lines, "\n") + "\n")
}

func (v liveView) paint(colour, mark string, count int) string {
	text := strings.Repeat(mark, count)
	if v.plain {
		return text
	}
	return lipgloss.NewStyle().Foreground(lipgloss.Color(colour)).Render(text)
}
