# Twelve pipelines each pick their own lines out of the files below lab/genomes/ in a
# bucket, and send a summary back to lab/results/. docs/tasks/workflows.md shows a run.
#
# The administrator's part, beside turning workflows on in the namespace. The Secret is in Sluice's namespace.
apiVersion: storage.sluice.dev/v1alpha1
kind: HomeServer
metadata:
  name: lab
spec:
  s3:
    endpoint: https://s3.example.org
    bucket: research
    prefix: lab/
    secretRef: {name: lab-keys}
  namespaceSelector:
    matchLabels: {kubernetes.io/metadata.name: default}
  writeNamespaceSelector:
    matchLabels: {kubernetes.io/metadata.name: default}
---
# The image is the local cluster's; elsewhere, any with a shell, grep and coreutils will do.
apiVersion: storage.sluice.dev/v1alpha1
kind: Workflow
metadata:
  name: search
spec:
  pipelines: 12
  volumes:
    - {name: db, size: 32Mi, cache: {home: lab, path: genomes/}}
    - {name: work, size: 32Mi, scratch: {}}
  jobs:
    - name: align
      mounts: {db: /db, work: /scratch}
      template:
        spec:
          containers:
            - name: main
              image: localhost/sluice-tools:dev
              command: [sh, -ec, 'grep -h "^$PIPELINE " /db/*.txt >/scratch/hits']
    - name: rank
      parents: [align]
      mounts: {work: /scratch}
      template:
        spec:
          containers:
            - name: main
              image: localhost/sluice-tools:dev
              workingDir: /scratch
              command: [sh, -ec, 'LC_ALL=C sort hits >sorted; { head -n 100 sorted; sha256sum <hits; } >out.txt']
  extract:
    - {volume: work, file: out.txt, home: lab, path: "results/$(PIPELINE).txt"}
