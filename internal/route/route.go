// Package route names the routes of one host: a request's method, and its path
// without the ids.
package route

import (
	"net/http"
	"slices"
	"strings"
)

const (
	// maxWords is how many different words may follow one prefix. Any more are
	// taken for ids that have no digits, such as the names of users.
	maxWords = 32
	// maxPrefixes bounds a Table. Past it, all new words are taken for ids.
	maxPrefixes = 256
	// maxDepth is how many segments of a path count.
	maxDepth = 8
	// maxWordLength is longer than the names that APIs give to collections.
	maxWordLength = 40

	id = "*"
)

// methods have routes of their own. All others share the last name.
var methods = [...]string{
	http.MethodGet, http.MethodHead, http.MethodPost, http.MethodPut, http.MethodPatch, http.MethodDelete, http.MethodOptions, "OTHER",
}

// Table holds the paths of a host, in bounded memory. It always gives the same
// request the same name. The zero value is ready to use.
type Table struct {
	root     prefix
	prefixes int
}

// prefix is the start of a path.
type prefix struct {
	path  string
	words map[string]*prefix
	id    *prefix
	names [len(methods)]string // made on first use
}

// Name returns the route of a request, such as "GET /v1/instances/*".
func (t *Table) Name(method, escapedPath string) string {
	at, depth, afterCollection := &t.root, 0, false
	for segment := range strings.SplitSeq(escapedPath, "/") {
		if segment == "" {
			continue
		}
		if depth++; depth > maxDepth {
			break
		}
		at = t.follow(at, segment, isWord(segment, afterCollection))
		afterCollection = !strings.HasSuffix(at.path, id) && segment != "api" && !isVersion(segment)
	}
	m := slices.Index(methods[:], method)
	if m < 0 {
		m = len(methods) - 1
	}
	if at.names[m] == "" {
		at.names[m] = methods[m] + " /" + strings.TrimPrefix(at.path, "/")
	}
	return at.names[m]
}

func (t *Table) follow(from *prefix, segment string, word bool) *prefix {
	if word {
		if known := from.words[segment]; known != nil {
			return known
		}
		if len(from.words) < maxWords && t.prefixes < maxPrefixes {
			if from.words == nil {
				from.words = map[string]*prefix{}
			}
			next := &prefix{path: from.path + "/" + segment}
			from.words[next.path[len(from.path)+1:]] = next // segment would keep the whole URL alive
			t.prefixes++
			return next
		}
	}
	if from.id == nil { // there are at most maxDepth of these behind each word
		from.id = &prefix{path: from.path + "/" + id}
		t.prefixes++
	}
	return from.id
}

// isWord reports whether segment is a part of the API, and not an id. A word may
// have a digit or two, as "oauth2" has, but not where an id is to be expected.
func isWord(segment string, afterCollection bool) bool {
	if isVersion(segment) {
		return true
	}
	digits := 0
	for i, c := range []byte(segment) {
		switch {
		case 'a' <= c && c <= 'z', 'A' <= c && c <= 'Z', c == '_', c == '-', c == '.':
		case '0' <= c && c <= '9' && i > 0:
			digits++
		default:
			return false
		}
	}
	return len(segment) <= maxWordLength && (digits == 0 || digits <= 2 && !afterCollection)
}

// isVersion knows "v1", "v2.1" and "v1beta2".
func isVersion(segment string) bool {
	rest, ok := strings.CutPrefix(segment, "v")
	stage := strings.TrimLeft(rest, "0123456789.")
	if !ok || len(stage) == len(rest) || len(segment) > len("v10alpha10") {
		return false
	}
	stage = strings.TrimRight(stage, "0123456789")
	return stage == "" || stage == "alpha" || stage == "beta"
}
