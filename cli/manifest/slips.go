package manifest

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/google/cel-go/cel"
	"github.com/google/cel-go/common/types"
	"github.com/google/cel-go/common/types/ref"
	admissionv1 "k8s.io/api/admissionregistration/v1"
	"k8s.io/apiserver/pkg/cel/environment"
	"sigs.k8s.io/yaml"

	"github.com/sluice-storage/sluice/config"
)

// A slipPolicy is the chart's ValidatingAdmissionPolicy, and the programs of its expressions.
type slipPolicy struct {
	admissionv1.ValidatingAdmissionPolicySpec
	programs map[string]cel.Program
}

var loadSlipPolicy = sync.OnceValues(func() (*slipPolicy, error) {
	var policy admissionv1.ValidatingAdmissionPolicy
	if err := yaml.Unmarshal([]byte(config.Slips), &policy); err != nil {
		return nil, err
	}
	env, err := environment.MustBaseEnvSet(environment.DefaultCompatibilityVersion()).StoredExpressionsEnv().Extend(
		cel.Variable("object", cel.DynType), cel.Variable("oldObject", cel.DynType), cel.Variable("variables", cel.DynType))
	if err != nil {
		return nil, err
	}
	p := &slipPolicy{policy.Spec, map[string]cel.Program{}}
	var expressions []string
	for _, condition := range p.MatchConditions {
		expressions = append(expressions, condition.Expression)
	}
	for _, variable := range p.Variables {
		expressions = append(expressions, variable.Expression)
	}
	for _, validation := range p.Validations {
		expressions = append(expressions, validation.Expression, validation.MessageExpression)
	}
	for _, expression := range expressions {
		tree, issues := env.Compile(expression)
		if err := issues.Err(); err != nil {
			return nil, err
		}
		if p.programs[expression], err = env.Program(tree); err != nil {
			return nil, err
		}
	}
	return p, nil
})

// checkSlips refuses what the policy would, of an object that its schema admits.
func checkSlips(ctx context.Context, object map[string]any) error {
	p, err := loadSlipPolicy()
	if err != nil {
		return fmt.Errorf("loading the built-in policy: %w", err)
	}
	variables := map[string]ref.Val{}
	evaluate := func(expression string) ref.Val {
		value, _, failure := p.programs[expression].ContextEval(ctx, map[string]any{"object": object, "oldObject": nil, "variables": variables})
		err = errors.Join(err, failure)
		return value
	}
	for _, condition := range p.MatchConditions {
		if evaluate(condition.Expression) != types.True {
			return err
		}
	}
	for _, variable := range p.Variables {
		variables[variable.Name] = evaluate(variable.Expression)
	}
	for _, validation := range p.Validations {
		if evaluate(validation.Expression) == types.False {
			return fmt.Errorf("%v", evaluate(validation.MessageExpression))
		}
	}
	return err
}
