package connection

import (
	"fmt"
	"maps"
	"net/http"
	"reflect"
	"sync"
	"weak"
)

// names gives equal names to equal transports. Nothing shows what a transport
// does, and it may add credentials or trust another authority, so any two that
// are not equal have different names.
type names struct {
	mu sync.Mutex
	// An address would not do as a name: once its transport has been collected,
	// another can get it.
	serials map[weak.Pointer[byte]]uint64
	last    uint64
	sweepAt int // a size of serials
}

func (n *names) of(transport http.RoundTripper) string {
	n.mu.Lock()
	defer n.mu.Unlock()
	return string(n.describe(nil, reflect.ValueOf(&transport).Elem()))
}

func (n *names) describe(text []byte, v reflect.Value) []byte {
	switch kind := v.Kind(); {
	case v.IsZero():
		return append(text, "zero,"...)
	case kind == reflect.Interface:
		t := v.Elem().Type()
		return n.describe(fmt.Appendf(text, "%q%q", t.PkgPath(), t), v.Elem())
	case kind == reflect.Struct:
		for _, field := range v.Fields() {
			text = n.describe(text, field)
		}
		return text
	case kind == reflect.Pointer && v.Type().Elem().Size() > 0:
		return fmt.Appendf(text, "#%d,", n.serial(weak.Make((*byte)(v.UnsafePointer()))))
	case kind == reflect.Pointer:
		return append(text, "empty,"...)
	case kind == reflect.Bool || v.CanInt() || v.CanUint() || v.CanFloat():
		return fmt.Appendf(text, "%#v,", v)
	}
	n.last++ // a function, a slice or a string, which may be a secret: it equals nothing
	return fmt.Appendf(text, "#%d,", n.last)
}

func (n *names) serial(pointer weak.Pointer[byte]) uint64 {
	if n.serials[pointer] != 0 {
		return n.serials[pointer]
	}
	if len(n.serials) >= n.sweepAt {
		live := map[weak.Pointer[byte]]uint64{}
		maps.DeleteFunc(n.serials, func(p weak.Pointer[byte], _ uint64) bool { return p.Value() == nil })
		maps.Copy(live, n.serials) // a map keeps its room
		n.serials, n.sweepAt = live, 2*len(live)+16
	}
	n.last++
	n.serials[pointer] = n.last
	return n.last
}
