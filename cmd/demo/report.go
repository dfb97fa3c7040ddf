package main

import (
	"bytes"
	_ "embed"
	"fmt"
	"html/template"
	"os"
)

//go:embed report.html
var reportSource string

var reportPage = template.Must(template.New("report").Parse(reportSource))

func writeReport(path, title string, runs []*run, outcomes []outcome) error {
	page, err := renderReport(title, runs, outcomes)
	if err == nil {
		err = os.WriteFile(path, page, 0o644)
	}
	if err != nil {
		return fmt.Errorf("--report: %w", err)
	}
	return nil
}

func renderReport(title string, runs []*run, outcomes []outcome) ([]byte, error) {
	type figure struct {
		Title string
		SVG   template.HTML
	}
	table := tableOf(outcomes)
	data := struct {
		Title           string
		Headings        []string
		Rows            [][]string
		Limits, Caption []string
		Figures         []figure
	}{Title: title, Headings: table[0], Rows: table[1:], Limits: limitLines(runs), Caption: caption(runs)}
	for _, c := range charts {
		image, err := c.svg(runs)
		if err != nil {
			return nil, err
		}
		// The image holds numbers and the demo's own words, and no user's text.
		_, element, _ := bytes.Cut(image, []byte("<svg"))
		data.Figures = append(data.Figures, figure{c.title, "<svg" + template.HTML(element)})
	}
	var page bytes.Buffer
	err := reportPage.Execute(&page, data)
	return page.Bytes(), err
}
