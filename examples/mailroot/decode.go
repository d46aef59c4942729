package main

import (
	"bytes"
	"cmp"
	"encoding"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"reflect"
	"regexp"
	"sort"
	"strings"
	"time"

	"github.com/pelletier/go-toml/v2"
)

// decodeTOML fills the struct that target points to. The library's own settings
// structs are parts of it, so each Go setting that is plain data is a key, under
// its name in snake case, and none can be forgotten here.
//
// The text is decoded into a stand-in type that has those names as tags and
// friendlier types for durations and sizes, and is then copied over.
func decodeTOML(text []byte, target any) error {
	value := reflect.ValueOf(target).Elem()
	shape := standInStruct(value.Type())
	decode := func(text []byte) (reflect.Value, error) {
		standIn := reflect.New(shape)
		return standIn.Elem(), toml.NewDecoder(bytes.NewReader(text)).DisallowUnknownFields().Decode(standIn.Interface())
	}
	standIn, err := decode(text)
	if err == nil {
		copyOver(value, standIn)
		return nil
	}
	if unknown, ok := errors.AsType[*toml.StrictMissingError](err); ok {
		line, _ := unknown.Errors[0].Position()
		return fmt.Errorf("line %d: unknown key %q", line, strings.Join(unknown.Errors[0].Key(), "."))
	}
	if wrong, ok := errors.AsType[*toml.DecodeError](err); ok {
		line, _ := wrong.Position()
		return fmt.Errorf("line %d: %s", line, explain(wrong))
	}
	// The decoder does not say where a number was refused, so find the shortest text that fails alike.
	lines := bytes.SplitAfter(text, []byte("\n"))
	line := sort.Search(len(lines), func(n int) bool {
		_, again := decode(bytes.Join(lines[:n], nil))
		return again != nil && again.Error() == err.Error()
	})
	return fmt.Errorf("line %d: %w", line, err)
}

// explain leaves out the decoder's account of the stand-in type.
func explain(err *toml.DecodeError) string {
	text := strings.TrimPrefix(err.Error(), "toml: ")
	if strings.Contains(text, "struct") {
		text = "the value is of the wrong type"
	}
	if key := err.Key(); len(key) > 0 {
		return strings.Join(key, ".") + ": " + text
	}
	return text
}

// A setting is a value in the file that becomes one of another type.
type setting interface{ value() any }

// standInType returns nil for a type that is not plain data.
func standInType(t reflect.Type, name string) reflect.Type {
	switch {
	case t == reflect.TypeFor[time.Duration]():
		return reflect.TypeFor[duration]()
	case t == reflect.TypeFor[netip.Prefix]():
		return reflect.TypeFor[network]()
	case t == reflect.TypeFor[fs.FileMode]():
		return reflect.TypeFor[uint32]()
	case reflect.PointerTo(t).Implements(reflect.TypeFor[encoding.TextUnmarshaler]()):
		return t
	}
	switch t.Kind() {
	case reflect.Func, reflect.Interface, reflect.Chan:
		return nil
	case reflect.Int, reflect.Int64:
		if strings.Contains(name, "Size") || strings.HasSuffix(name, "Quota") || strings.HasSuffix(name, "Space") {
			return reflect.TypeFor[size]()
		}
	case reflect.Struct:
		return standInStruct(t)
	case reflect.Pointer, reflect.Slice, reflect.Map:
		return standInContainer(t, name)
	}
	return t
}

func standInContainer(t reflect.Type, name string) reflect.Type {
	// A struct with private state, like a logger, is a live object rather than settings.
	if t.Kind() == reflect.Pointer && t.Elem().Kind() == reflect.Struct && !isSettings(t.Elem()) {
		return nil
	}
	switch element := standInType(t.Elem(), name); {
	case element == nil:
		return nil
	case t.Kind() == reflect.Pointer:
		return reflect.PointerTo(element)
	case t.Kind() == reflect.Slice:
		return reflect.SliceOf(element)
	default:
		return reflect.MapOf(reflect.TypeFor[string](), element)
	}
}

func isSettings(t reflect.Type) bool {
	for field := range t.Fields() {
		if !field.IsExported() && !field.Anonymous {
			return false
		}
	}
	return true
}

// standInStruct flattens embedded structs. A field tagged `toml:"-"` has no key,
// and hides an embedded one of its name.
func standInStruct(t reflect.Type) reflect.Type {
	var fields []reflect.StructField
	for _, field := range reflect.VisibleFields(t) {
		if field.Anonymous || !field.IsExported() || field.Tag.Get("toml") == "-" {
			continue
		}
		if standIn := standInType(field.Type, field.Name); standIn != nil {
			key := cmp.Or(field.Tag.Get("toml"), snakeCase(field.Name))
			fields = append(fields, reflect.StructField{Name: field.Name, Type: standIn, Tag: reflect.StructTag(`toml:"` + key + `"`)})
		}
	}
	if len(fields) == 0 {
		return nil
	}
	return reflect.StructOf(fields)
}

var wordStart = regexp.MustCompile(`([a-z0-9])([A-Z])|([A-Z])([A-Z][a-z]{2})`)

func snakeCase(name string) string {
	for range 2 { // matches cannot overlap, as they would in "AnyOfTo"
		name = wordStart.ReplaceAllString(name, "${1}${3}_${2}${4}")
	}
	return strings.ToLower(name)
}

func copyOver(to, from reflect.Value) {
	if s, ok := reflect.TypeAssert[setting](from); ok && from.Kind() != reflect.Pointer {
		from = reflect.ValueOf(s.value())
	}
	switch {
	case from.IsZero():
	case from.Kind() != reflect.Struct && from.CanConvert(to.Type()), from.Type() == to.Type():
		to.Set(from.Convert(to.Type()))
	case from.Kind() == reflect.Struct:
		for field, value := range from.Fields() {
			copyOver(to.FieldByName(field.Name), value)
		}
	case from.Kind() == reflect.Pointer:
		to.Set(reflect.New(to.Type().Elem()))
		copyOver(to.Elem(), from.Elem())
	case from.Kind() == reflect.Slice:
		to.Set(reflect.MakeSlice(to.Type(), from.Len(), from.Len()))
		for i := range from.Len() {
			copyOver(to.Index(i), from.Index(i))
		}
	case from.Kind() == reflect.Map:
		to.Set(reflect.MakeMap(to.Type()))
		for key, value := range from.Seq2() {
			element := reflect.New(to.Type().Elem()).Elem()
			copyOver(element, value)
			to.SetMapIndex(key.Convert(to.Type().Key()), element)
		}
	}
}
