package manifest

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"k8s.io/apiextensions-apiserver/pkg/apis/apiextensions"
	apiextensionsv1 "k8s.io/apiextensions-apiserver/pkg/apis/apiextensions/v1"
	structural "k8s.io/apiextensions-apiserver/pkg/apiserver/schema"
	"k8s.io/apiextensions-apiserver/pkg/apiserver/schema/cel"
	"k8s.io/apiextensions-apiserver/pkg/apiserver/schema/defaulting"
	"k8s.io/apiextensions-apiserver/pkg/apiserver/schema/objectmeta"
	"k8s.io/apiextensions-apiserver/pkg/apiserver/schema/pruning"
	"k8s.io/apiextensions-apiserver/pkg/apiserver/validation"
	metavalidation "k8s.io/apimachinery/pkg/api/validation"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/validation/field"
	celconfig "k8s.io/apiserver/pkg/apis/cel"
	"sigs.k8s.io/yaml"

	api "github.com/sluice-storage/sluice/api/v1alpha1"
	"github.com/sluice-storage/sluice/config"
)

// A schema treats objects of one kind with the API server's code and the CRD
// that the chart installs.
type schema struct {
	structure  *structural.Structural
	values     validation.SchemaValidator
	rules      *cel.Validator
	namespaced bool
}

func loadSchema(kind string) (*schema, error) {
	text, err := config.CRDs.ReadFile("crd/" + api.GroupVersion.Group + "_" + strings.ToLower(kind) + "s.yaml")
	if err != nil {
		return nil, err
	}
	var crd apiextensionsv1.CustomResourceDefinition
	if err := yaml.Unmarshal(text, &crd); err != nil {
		return nil, err
	}
	var props apiextensions.JSONSchemaProps
	if err := apiextensionsv1.Convert_v1_JSONSchemaProps_To_apiextensions_JSONSchemaProps(crd.Spec.Versions[0].Schema.OpenAPIV3Schema, &props, nil); err != nil {
		return nil, err
	}
	s := &schema{namespaced: crd.Spec.Scope == apiextensionsv1.NamespaceScoped}
	if s.structure, err = structural.NewStructural(&props); err != nil {
		return nil, err
	}
	s.rules = cel.NewValidator(s.structure, true, celconfig.PerCallLimit)
	s.values, _, err = validation.NewSchemaValidator(&props)
	return s, err
}

// admit fills in an object's defaults, and returns what is wrong with it. The
// object has no status.
func (s *schema) admit(ctx context.Context, object map[string]any) error {
	meta, _, unknown, err := objectmeta.GetObjectMetaWithOptions(object, objectmeta.ObjectMetaOptions{ReturnUnknownFieldPaths: true})
	if err != nil {
		return fmt.Errorf("metadata: %w", err)
	}
	unknown = append(unknown, pruning.PruneWithOptions(object, s.structure, true, structural.UnknownFieldPathOptions{TrackUnknownFieldPaths: true})...)
	if len(unknown) > 0 {
		return fmt.Errorf("%s: unknown field%s", unknown[0], s.alternatives(unknown[0]))
	}
	defaulting.PruneNonNullableNullsWithoutDefaults(object, s.structure)
	defaulting.Default(object, s.structure)

	if meta == nil {
		meta = &metav1.ObjectMeta{}
	}
	if !s.namespaced {
		meta.Namespace = ""
	} else if meta.Namespace == "" {
		meta.Namespace = metav1.NamespaceDefault
	}
	if err := objectmeta.SetObjectMeta(object, meta); err != nil {
		return fmt.Errorf("metadata: %w", err)
	}
	problems := metavalidation.ValidateObjectMeta(meta, s.namespaced, metavalidation.NameIsDNSSubdomain, field.NewPath("metadata"))
	problems = append(problems, validation.ValidateCustomResource(nil, object, s.values)...)
	if len(problems) == 0 {
		problems = hugeExponents(object["spec"], new(s.structure.Properties["spec"]), field.NewPath("spec"))
	}
	if len(problems) == 0 {
		problems, _ = s.rules.Validate(ctx, nil, s.structure, object, nil, celconfig.RuntimeCELCostBudget)
	}
	// What a cluster has stored goes on working there, slips and all.
	if len(problems) == 0 && meta.UID == "" {
		return checkSlips(ctx, object)
	}
	return describe(problems)
}

// describe gives the first problem of each of a few fields.
func describe(problems field.ErrorList) error {
	var texts []string
	said := map[string]bool{"<nil>": len(problems) > 1}
	for _, p := range problems {
		if !said[p.Field] && len(texts) < 3 {
			said[p.Field] = true
			texts = append(texts, fmt.Sprintf("%.400s", strings.Replace(p.Error(), p.Field+" in body ", "", 1)))
		}
	}
	switch {
	case len(problems) == 0:
		return nil
	case len(texts) == 0:
		return problems[0]
	}
	return errors.New(strings.Join(texts, "; "))
}

var hugeExponent = regexp.MustCompile(`[eE][-+]?0*[1-9][0-9]{2}|.{64}`)

// hugeExponents finds quantities such as 1e999999999, which take minutes to compare.
func hugeExponents(v any, s *structural.Structural, path *field.Path) (problems field.ErrorList) {
	if text, ok := v.(string); ok && s.XIntOrString && hugeExponent.MatchString(text) {
		return field.ErrorList{field.Invalid(path, field.OmitValueType{}, "is out of range")}
	}
	fields, _ := v.(map[string]any)
	for _, name := range slices.Sorted(maps.Keys(fields)) {
		problems = append(problems, hugeExponents(fields[name], new(s.Properties[name]), path.Child(name))...)
	}
	return problems
}

// alternatives lists the fields that may stand where an unknown one does.
func (s *schema) alternatives(path string) string {
	at, steps := *s.structure, strings.Split(path, ".")
	for _, step := range steps[:len(steps)-1] {
		name, _, indexed := strings.Cut(step, "[")
		if at = at.Properties[name]; indexed && at.Items != nil {
			at = *at.Items
		}
	}
	if len(at.Properties) == 0 {
		return ""
	}
	return ". The fields there are " + strings.Join(slices.Sorted(maps.Keys(at.Properties)), ", ")
}
