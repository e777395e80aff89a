package main

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"

	apiextensionsv1 "k8s.io/apiextensions-apiserver/pkg/apis/apiextensions/v1"
)

type schema = apiextensionsv1.JSONSchemaProps

// elementOf returns what a list or a map holds, and how a path goes on into it. Any other field is its own element.
func elementOf(s schema) (element schema, suffix string) {
	switch {
	case s.Items != nil:
		return *s.Items.Schema, "[]"
	case s.AdditionalProperties != nil:
		return *s.AdditionalProperties.Schema, ".*"
	}
	return s, ""
}

// kubernetesType names those whose fields Kubernetes documents. A CRD keeps no type's name, so a field of each tells.
func kubernetesType(s schema) string {
	for _, known := range []struct{ field, name string }{
		{"matchExpressions", "LabelSelector"},
		{"lastTransitionTime", "Condition"},
	} {
		if _, ok := s.Properties[known.field]; ok {
			return known.name
		}
	}
	return ""
}

func typeOf(s schema) string {
	element, _ := elementOf(s)
	switch {
	case s.Items != nil:
		return "list of " + typeOf(element)
	case s.AdditionalProperties != nil:
		return "map of " + typeOf(element)
	case s.XIntOrString && s.Pattern == "":
		return "string"
	case s.XIntOrString:
		return "quantity"
	case s.Format == "date-time":
		return "time"
	}
	return cmp.Or(kubernetesType(s), s.Type)
}

// rulesOf lists a field's default and all that the API server checks of it.
func rulesOf(s schema) string {
	var rules []string
	if s.Default != nil {
		rules = append(rules, "default "+codeList([]string{literal(*s.Default)}))
	}
	if len(s.Enum) > 0 {
		var values []string
		for _, value := range s.Enum {
			values = append(values, literal(value))
		}
		rules = append(rules, "one of "+codeList(values))
	}
	rules = append(rules,
		bound(s.Minimum, s.ExclusiveMinimum, "at least", "above"),
		bound(s.Maximum, s.ExclusiveMaximum, "at most", "below"),
		count(s.MinLength, s.MaxLength, "characters"),
		count(s.MinItems, s.MaxItems, "items"),
		count(s.MinProperties, s.MaxProperties, "entries"))
	if s.Pattern != "" && !s.XIntOrString {
		rules = append(rules, "matches "+codeList([]string{s.Pattern}))
	}
	for _, rule := range s.XValidations {
		if rule.Message != "" {
			rules = append(rules, oneLine(rule.Message))
		} else {
			rules = append(rules, codeList([]string{strings.Join(strings.Fields(rule.Rule), " ")}))
		}
	}
	if element, suffix := elementOf(s); suffix != "" {
		if each := rulesOf(element); each != "" {
			rules = append(rules, "each: "+each)
		}
	}
	return strings.Join(slices.DeleteFunc(rules, func(rule string) bool { return rule == "" }), "; ")
}

func bound(limit *float64, exclusive bool, inclusiveWords, exclusiveWords string) string {
	if limit == nil {
		return ""
	}
	number := strconv.FormatFloat(*limit, 'f', -1, 64)
	if exclusive {
		return exclusiveWords + " " + number
	}
	return inclusiveWords + " " + number
}

func count(least, most *int64, unit string) string {
	switch {
	case least != nil && most != nil:
		return fmt.Sprintf("%d to %d %s", *least, *most, unit)
	case least != nil:
		return fmt.Sprintf("%d or more %s", *least, unit)
	case most != nil:
		return fmt.Sprintf("up to %d %s", *most, unit)
	}
	return ""
}

func literal(value apiextensionsv1.JSON) string { return strings.Trim(string(value.Raw), `"`) }

func codeList(values []string) string {
	var quoted []string
	for _, value := range values {
		quoted = append(quoted, "`"+strings.ReplaceAll(value, "|", `\|`)+"`")
	}
	return strings.Join(quoted, ", ")
}

// escape keeps a Go comment from being read as Markdown.
var escape = strings.NewReplacer("|", `\|`, "<", `\<`, "*", `\*`).Replace

func oneLine(text string) string { return escape(strings.Join(strings.Fields(text), " ")) }
