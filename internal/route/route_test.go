package route

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
)

func TestARouteIsTheMethodAndThePathWithoutItsIDs(t *testing.T) {
	for request, want := range map[string]string{
		"GET ":                "GET /",
		"POST /v1/instances/": "POST /v1/instances",
		"GET /v1/instances/0717_e21b7391-2ca2-4ab5-84a8-b92157a633b0/actions": "GET /v1/instances/*/actions",
		"GET /api/v1beta2/pods/web-1":                                         "GET /api/v1beta2/pods/*",
		"PUT /v1/load_balancers/7/pools/p1":                                   "PUT /v1/load_balancers/*/pools/*",
		"GET /oauth2/token":                                                   "GET /oauth2/token",
		"GET /v2/ec2/12":                                                      "GET /v2/ec2/*",
		"GET /v1/instance/profiles":                                           "GET /v1/instance/profiles",
		"GET /users/a%40b":                                                    "GET /users/*",
		"GET /bot123456:secret/getMe":                                         "GET /*/getMe",
		"GET /hooks/" + strings.Repeat("a", 41):                               "GET /hooks/*",
		"GET /a/b/c/d/e/f/g/h/i/j":                                            "GET /a/b/c/d/e/f/g/h",
		"PROPFIND /files":                                                     "OTHER /files",
	} {
		method, path, _ := strings.Cut(request, " ")
		if got := new(Table).Name(method, path); got != want {
			t.Errorf("%s: got %q, want %q", request, got, want)
		}
	}
}

// word returns a different one, of letters only, for each n.
func word(n int) string {
	return strings.Map(func(digit rune) rune { return digit - '0' + 'a' }, fmt.Sprint(n))
}

func TestTooManyWordsInOnePlaceAreIDs(t *testing.T) {
	var table Table
	for n := range maxWords {
		table.Name("GET", "/users/"+word(n)+"/repos")
	}
	for path, want := range map[string]string{"/users/octocat/repos": "GET /users/*/repos", "/search": "GET /search"} {
		if got := table.Name("GET", path); got != want {
			t.Errorf("%s: got %q, want %q", path, got, want)
		}
	}
}

func TestNamesAreFewAndNeverChange(t *testing.T) {
	var table Table
	luck, given, routes := rand.New(rand.NewPCG(1, 2)), map[string]string{}, map[string]bool{}
	for range 20_000 {
		var path string
		for range luck.IntN(12) {
			path += "/" + word(luck.IntN(50))
		}
		given[path] = table.Name("GET", path)
		routes[given[path]] = true
	}
	if most := maxPrefixes * maxDepth; len(routes) > most || table.prefixes > most {
		t.Errorf("got %d routes and %d prefixes, want at most %d", len(routes), table.prefixes, most)
	}
	for path, want := range given {
		if got := table.Name("GET", path); got != want {
			t.Fatalf("%s: got %q, but earlier %q", path, got, want)
		}
	}
}
