{{- /*
The CRDs are templates so that helm upgrade updates them. Helm keeps them, since
their objects say where the data is, and the uninstall hook deletes them once it
has found that there are no volumes.
*/}}
{{- range $path, $_ := .Files.Glob "generated/crd/*.yaml" }}
{{- $crd := $.Files.Get $path | fromYaml }}
{{- $_ := set $crd.metadata.annotations "helm.sh/resource-policy" "keep" }}
{{- $_ := set $crd.metadata "labels" (include "sluice.labels" $ | fromYaml) }}
---
{{ toYaml $crd }}
{{- end }}
