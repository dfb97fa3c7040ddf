package hint

import (
	"bytes"
	"cmp"
	"encoding/json"
	"encoding/xml"
	"net/http"
	"strings"
	"time"
)

// MaxBody is how much of a body is looked at. APIs put their codes first.
const MaxBody = 16 << 10

// problem is what an error's body says. Codes are taken only from the fields
// that hold codes, since a message may quote anything that the caller sent.
type problem struct {
	codes   []string
	message string
	wait    time.Duration
	hasData bool // it is a GraphQL response with a result
}

func readProblem(h http.Header, body []byte) problem {
	var p problem
	if code, _, _ := strings.Cut(first(h, "X-Amzn-Errortype"), ":"); code != "" {
		p.addCode(code)
	}
	cut := len(body) > MaxBody
	switch body = bytes.TrimSpace(body[:min(len(body), MaxBody)]); {
	case len(body) == 0:
	case body[0] == '{' || body[0] == '[':
		p.readJSON(json.NewDecoder(bytes.NewReader(body)), "", 0)
		p.hasData = p.hasData || cut
	case body[0] == '<':
		p.readXML(xml.NewDecoder(bytes.NewReader(body)))
	default:
		p.message = string(body)
	}
	return p
}

// addCode drops the namespace, as in "com.amazonaws.dynamodb#ThrottlingException".
func (p *problem) addCode(code string) {
	p.codes = append(p.codes, code[strings.LastIndexByte(code, '#')+1:])
}

// maxDepth is deeper than any API nests its errors.
const maxDepth = 16

// readJSON reads the value of key, and reports whether more can be read. It goes
// by tokens, since the body may have been cut anywhere.
func (p *problem) readJSON(in *json.Decoder, key string, depth int) bool {
	token, err := in.Token()
	if err != nil || depth > maxDepth {
		return false
	}
	p.hasData = p.hasData || key == "data" && token != nil
	switch value := token.(type) {
	case string:
		p.field(key, value)
	case float64:
		if key == "retry_after" { // Discord
			p.wait = believable(value)
		}
	case json.Delim:
		for in.More() {
			inner := key
			if value == '{' {
				name, _ := in.Token() // after an error, the next read fails too
				inner, _ = name.(string)
				if inner = strings.ToLower(inner); depth > 0 && !holdsErrors(key) {
					inner = "unrelated"
				}
			}
			if !p.readJSON(in, inner, depth+1) {
				return false
			}
		}
		_, err = in.Token()
	}
	return err == nil
}

func holdsErrors(key string) bool {
	return key == "" || key == "error" || key == "errors" || key == "details" || key == "innererror"
}

func (p *problem) readXML(in *xml.Decoder) {
	var element string
	for {
		token, err := in.RawToken()
		if err != nil {
			return
		}
		switch token := token.(type) {
		case xml.StartElement:
			element = token.Name.Local
		case xml.EndElement:
			element = ""
		case xml.CharData:
			if element == "Code" || element == "Message" { // and not the <code> of an HTML page
				p.field(strings.ToLower(element), strings.TrimSpace(string(token)))
			}
		}
	}
}

func (p *problem) field(key, value string) {
	switch key {
	case "code", "type", "__type", "reason", "error", "errorcode", "error_code":
		p.addCode(value)
	case "message":
		p.message = cmp.Or(p.message, value)
	case "retrydelay": // Google
		if wait, err := time.ParseDuration(value); err == nil {
			p.wait = believable(wait.Seconds())
		}
	}
}
