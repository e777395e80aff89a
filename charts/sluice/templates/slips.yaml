{{- range .Files.Get "generated/policy/slips.yaml" | splitList "\n---\n" }}
{{- $object := fromYaml . }}
{{- $_ := set $object.metadata "labels" (include "sluice.labels" $ | fromYaml) }}
---
{{ toYaml $object }}
{{- end }}
