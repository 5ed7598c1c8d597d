package config

import (
	"fmt"
	"path/filepath"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"

	"go.yaml.in/yaml/v3"
)

func (d *decoder) decodeScalar(n *yaml.Node, v reflect.Value, tag reflect.StructTag) error {
	if n.Kind != yaml.ScalarNode {
		return fmt.Errorf("must be one value; put quotes round it if it has { }, [ ] or %q in it", ": ")
	}
	text, err := expand(n.Value, tag.Get("url") != "")
	if d.literal {
		text, err = n.Value, nil
	}
	switch {
	case err != nil:
		return err
	case v.Type() == reflect.TypeFor[time.Duration]():
		return decodeDuration(text, v, tag)
	case v.Type() == reflect.TypeFor[Size]():
		size, err := parseSize(text)
		v.SetInt(int64(size))
		return err
	case v.Kind() == reflect.Bool:
		return decodeBool(text, v)
	case v.Kind() == reflect.Int:
		return decodeInt(text, v, tag)
	case text == "":
		text = tag.Get("empty")
	case tag.Get("path") != "" && !filepath.IsAbs(text):
		text = filepath.Join(filepath.Dir(d.found.file), text)
	}
	v.SetString(text)
	return nil
}

func decodeBool(text string, v reflect.Value) error {
	i := slices.Index([]string{"false", "true", "no", "yes", "off", "on"}, strings.ToLower(text))
	if i < 0 {
		return fmt.Errorf("%q is neither true nor false", text)
	}
	v.SetBool(i%2 == 1)
	return nil
}

func decodeDuration(text string, v reflect.Value, tag reflect.StructTag) error {
	d, err := time.ParseDuration(text)
	_, notNumber := strconv.ParseFloat(text, 64)
	switch {
	case err == nil && d == 0 && tag.Get("zero") != "":
	case err == nil && d <= 0:
		return fmt.Errorf("%s is too short; write a duration such as 5s, or leave the key out for the default", text)
	case notNumber == nil:
		return fmt.Errorf("%[1]s has no unit; write %[1]sms or %[1]ss", text)
	case err != nil:
		return fmt.Errorf("%q is not a duration; write one such as 250ms, 5s or 1m", text)
	}
	v.SetInt(int64(d))
	return nil
}

func decodeInt(text string, v reflect.Value, tag reflect.StructTag) error {
	n, err := strconv.Atoi(text)
	if err != nil {
		return fmt.Errorf("%q is not a whole number; write digits only", text)
	}
	if lowest, err := strconv.Atoi(tag.Get("min")); err == nil && n < lowest {
		return fmt.Errorf("must be at least %d", lowest)
	}
	v.SetInt(int64(n))
	return nil
}
