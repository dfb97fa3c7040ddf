// Package markdown prints the benchmarks' tables, ready to paste into the docs.
package markdown

import (
	"fmt"
	"io"
	"strconv"
	"strings"
)

// Heading starts a table. Its first column names the rows, and the others hold
// figures.
func Heading(out io.Writer, title string, columns ...string) {
	_, _ = fmt.Fprintf(out, "\n%s\n\n", title)
	Row(out, columns...)
	_, _ = fmt.Fprintln(out, "|---"+strings.Repeat("|--:", len(columns)-1)+"|")
}

// Row adds a row to the table that was started last.
func Row(out io.Writer, cells ...string) {
	_, _ = fmt.Fprintln(out, "| "+strings.Join(cells, " | ")+" |")
}

// Count writes n, which is not negative, with commas between its thousands.
func Count(n int) string {
	if n < 1000 {
		return strconv.Itoa(n)
	}
	return fmt.Sprintf("%s,%03d", Count(n/1000), n%1000)
}
