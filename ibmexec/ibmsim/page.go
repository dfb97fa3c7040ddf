package ibmsim

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"strconv"
)

// page gathers one page of a list of the VPC API. Each item has a position that
// only grows along the list, and a page's token is that of its first item.
type page[T any] struct {
	items []T
	base  string // the list's URL
	start int64

	Limit      int        `json:"limit"`
	TotalCount int        `json:"total_count"`
	First      *reference `json:"first"`
	Next       *reference `json:"next,omitempty"`
}

const tokenBase = 36

// open reads which page c asks for.
func (p *page[T]) open(c *call, cfg Config) (refusal answer, ok bool) {
	var err error
	if p.Limit, err = strconv.Atoi(cmp.Or(c.query.Get("limit"), strconv.Itoa(cfg.PageSize))); err != nil || p.Limit < 1 || p.Limit > cfg.MaxPageSize {
		return invalid("validation_failed_range", "The limit is out of range"), false
	}
	if p.start, err = strconv.ParseInt(cmp.Or(c.query.Get("start"), "0"), tokenBase, 0); err != nil {
		return invalid("bad_field", "The start token is not valid"), false
	}
	p.items, p.base = []T{}, "http://"+c.Host+c.URL.Path
	p.First = p.link(url.Values{})
	return answer{}, true
}

// wants counts an item of the list, and reports whether it belongs on this page.
func (p *page[T]) wants(position int) bool {
	p.TotalCount++
	switch {
	case int64(position) < p.start:
	case len(p.items) < p.Limit:
		return true
	case p.Next == nil:
		p.Next = p.link(url.Values{"start": {strconv.FormatInt(int64(position), tokenBase)}})
	}
	return false
}

func (p *page[T]) link(params url.Values) *reference {
	params.Set("limit", strconv.Itoa(p.Limit))
	return &reference{Href: p.base + "?" + params.Encode()}
}

// answer puts the items under the given key, beside the page's own fields.
func (p *page[T]) answer(key string) answer {
	return answer{status: http.StatusOK, encode: func(string) ([]byte, error) {
		items, itemsErr := json.Marshal(p.items)
		fields, fieldsErr := json.Marshal(p)
		if err := cmp.Or(itemsErr, fieldsErr); err != nil {
			return nil, err
		}
		return fmt.Appendf(nil, "{%q:%s,%s", key, items, fields[1:]), nil
	}}
}
