// Reference prints docs/reference/api.md from the CRDs that it is given. hack/generate runs it.
package main

import (
	"cmp"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"

	apiextensionsv1 "k8s.io/apiextensions-apiserver/pkg/apis/apiextensions/v1"
	"sigs.k8s.io/yaml"
)

const preface = `# API reference

<!-- "make generate" writes this page from the comments in api/. Edit those. -->

` + "`kubectl explain`" + ` shows the same text. A quantity is a Kubernetes quantity, such as ` + "`20Mi`" + `.
A required field is required wherever its parent is given. The API server enforces the rules.
`

func main() {
	var crds []apiextensionsv1.CustomResourceDefinition
	for _, file := range os.Args[1:] {
		var crd apiextensionsv1.CustomResourceDefinition
		text, err := os.ReadFile(file)
		if err == nil {
			err = yaml.UnmarshalStrict(text, &crd)
		}
		if err != nil {
			fmt.Fprintf(os.Stderr, "cannot read the CRD in %s: %v\n", file, err)
			os.Exit(1)
		}
		crds = append(crds, crd)
	}
	fmt.Print(preface, "\n| Kind | Scope | Short names |\n|---|---|---|\n")
	for _, crd := range crds {
		names := crd.Spec.Names
		fmt.Printf("| [%s](#%s) | %s | %s |\n", names.Kind, strings.ToLower(names.Kind), crd.Spec.Scope, codeList(names.ShortNames))
	}
	for _, crd := range crds {
		for _, version := range crd.Spec.Versions {
			printKind(crd.Spec.Names.Kind, crd.Spec.Group+"/"+version.Name, *version.Schema.OpenAPIV3Schema)
		}
	}
}

func printKind(kind, apiVersion string, root schema) {
	fmt.Printf("\n## %s\n\n`apiVersion: %s`\n\n%s\n", kind, apiVersion, escape(root.Description))
	if rules := rulesOf(root); rules != "" {
		fmt.Printf("\nRules: %s.\n", rules)
	}
	fmt.Print("\n| Field | Type | Meaning | Rules |\n|---|---|---|---|\n")
	maps.DeleteFunc(root.Properties, func(name string, _ schema) bool {
		return slices.Contains([]string{"apiVersion", "kind", "metadata"}, name)
	})
	printFields("", root)
}

// printFields prints a row for each field of an object, followed by its own fields.
func printFields(prefix string, object schema) {
	for _, name := range slices.Sorted(maps.Keys(object.Properties)) {
		field := object.Properties[name]
		kind := typeOf(field)
		if slices.Contains(object.Required, name) {
			kind += ", required"
		}
		element, suffix := elementOf(field)
		meaning := oneLine(cmp.Or(field.Description, element.Description))
		fmt.Printf("| `%s%s` | %s | %s | %s |\n", prefix, name, kind, meaning, rulesOf(field))
		if kubernetesType(element) == "" {
			printFields(prefix+name+suffix+".", element)
		}
	}
}
