# PostgreSQL on a volume of three replicas, with no contract yet.
# docs/get-started/postgres.md finds one for it.
apiVersion: storage.sluice.dev/v1alpha1
kind: QoSVolume
metadata:
  name: db
spec:
  size: 2Gi
  replicas: {min: 3}
---
apiVersion: v1
kind: Pod
metadata:
  name: db
spec:
  containers:
    - name: postgres
      # The local cluster's image. Elsewhere, use one that is based on Debian, such as postgres:15.
      image: localhost/postgres:dev
      # The server trusts every client, so it listens on its Unix socket alone.
      command:
        - sh
        - -ec
        - |
          as_postgres="setpriv --reuid postgres --regid postgres --init-groups"
          install -d -o postgres -m 700 /run/postgresql "$PGDATA"
          [ -e "$PGDATA/PG_VERSION" ] || $as_postgres initdb --data-checksums --auth trust
          exec $as_postgres postgres -c listen_addresses=
      env:
        - {name: PGUSER, value: postgres}
        - {name: PGDATA, value: /data/pg}
      resources:
        requests: {cpu: 100m}
      readinessProbe:
        exec: {command: [pg_isready]}
        periodSeconds: 3
      volumeMounts:
        - {name: data, mountPath: /data}
  volumes:
    - name: data
      persistentVolumeClaim: {claimName: db}
