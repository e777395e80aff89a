// Package config holds the manifests that the sluice command embeds.
package config

import "embed"

// CRDs has a file for each CustomResourceDefinition, in the folder crd.
//
//go:embed crd/*.yaml
var CRDs embed.FS

// Slips is the ValidatingAdmissionPolicy that refuses what was hardly meant, and then its binding.
//
//go:embed policy/slips.yaml
var Slips string
