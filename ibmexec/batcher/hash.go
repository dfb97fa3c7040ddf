package batcher

import (
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"reflect"
	"slices"
	"time"
)

// RequestHasher picks the bucket of a request. Requests with the same hash are
// batched together, but never merged: the executor sees each of them.
type RequestHasher[T any] func(ctx context.Context, input *T) (uint64, error)

// OneBucketHasher puts all requests in one bucket.
func OneBucketHasher[T any](context.Context, *T) (uint64, error) { return 0, nil }

// DefaultHasher hashes the exported fields of input, following pointers. It
// ignores the order of a slice, but not how often an element is in it. Fields
// tagged `hash:"ignore"` or `hash:"-"` are skipped. Hashes differ between
// processes.
func DefaultHasher[T any](_ context.Context, input *T) (uint64, error) {
	return hashOf(reflect.ValueOf(input), 0)
}

var seed = maphash.MakeSeed()

func hashOf(v reflect.Value, depth int) (uint64, error) {
	const maxDepth = 200
	if depth > maxDepth {
		return 0, errors.New("batcher: the request refers to itself, or is nested too deeply to hash")
	}
	var parts []reflect.Value
	ordered := true
	switch v.Kind() {
	case reflect.Invalid:
		return 0, nil
	case reflect.Pointer, reflect.Interface:
		return hashOf(v.Elem(), depth+1)
	case reflect.Func, reflect.Chan, reflect.UnsafePointer:
		return 0, fmt.Errorf("batcher: a %s cannot be hashed", v.Type())
	case reflect.Map:
		return hashMap(v, depth)
	case reflect.Slice, reflect.Array:
		ordered = v.Kind() == reflect.Array || v.Type().Elem().Kind() == reflect.Uint8 // bytes are a text, not a set
		for _, element := range v.Seq2() {
			parts = append(parts, element)
		}
	case reflect.Struct:
		if timeType := reflect.TypeFor[time.Time](); v.CanConvert(timeType) {
			t, _ := reflect.TypeAssert[time.Time](v.Convert(timeType))
			return maphash.Comparable(seed, t.UnixNano()), nil
		}
		for field, value := range v.Fields() {
			if tag := field.Tag.Get("hash"); field.IsExported() && tag != "ignore" && tag != "-" {
				parts = append(parts, value)
			}
		}
	default:
		return maphash.Comparable(seed, v.Interface()), nil
	}

	hashes := make([]uint64, len(parts))
	for i, part := range parts {
		var err error
		if hashes[i], err = hashOf(part, depth+1); err != nil {
			return 0, err
		}
	}
	return combine(hashes, ordered), nil
}

func hashMap(v reflect.Value, depth int) (uint64, error) {
	var hashes []uint64
	for key, value := range v.Seq2() {
		keyHash, err := hashOf(key, depth+1)
		if err != nil {
			return 0, err
		}
		valueHash, err := hashOf(value, depth+1)
		if err != nil {
			return 0, err
		}
		hashes = append(hashes, combine([]uint64{keyHash, valueHash}, true))
	}
	return combine(hashes, false), nil
}

// combine sorts what has no order. With XOR, equal elements would cancel out.
func combine(hashes []uint64, ordered bool) uint64 {
	if !ordered {
		slices.Sort(hashes)
	}
	var h maphash.Hash
	h.SetSeed(seed)
	for _, hash := range hashes {
		maphash.WriteComparable(&h, hash)
	}
	return h.Sum64()
}
