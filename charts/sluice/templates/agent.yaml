apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: sluice-agent
  namespace: {{ .Release.Namespace }}
  labels:
    {{- include "sluice.labels" . | nindent 4 }}
    app.kubernetes.io/component: agent
spec:
  selector:
    matchLabels: {{- include "sluice.selector" "agent" | nindent 6 }}
  updateStrategy: {{- include "sluice.updateStrategy" . | nindent 4 }}
  minReadySeconds: 5
  template:
    metadata:
      labels: {{- include "sluice.selector" "agent" | nindent 8 }}
    spec:
      serviceAccountName: sluice-agent
      priorityClassName: system-node-critical
      # Replicas are reached at the node's address, with or without a pod network.
      hostNetwork: true
      # A bucket may be behind a Service.
      dnsPolicy: ClusterFirstWithHostNet
      # To end the containers whose device has died.
      hostPID: true
      # The agent serves its devices until the last mkfs or mount on them has ended.
      terminationGracePeriodSeconds: 300
      imagePullSecrets: {{ toJson .Values.imagePullSecrets }}
      nodeSelector: {{ toJson .Values.agent.nodeSelector }}
      tolerations: {{ toJson .Values.agent.tolerations }}
      affinity:
        nodeAffinity: {{- include "sluice.nodeAffinity" . | nindent 10 }}
      containers:
        - name: agent
          image: {{ include "sluice.image" . }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          command: [sluice, supervise, --, sluice, agent]
          args:
            - --node=$(NODE_NAME)
            - --node-ip=$(NODE_IP)
            - --namespace={{ .Release.Namespace }}
            - --port={{ .Values.agent.port }}
            - --metrics-port={{ .Values.agent.metricsPort }}
            - {{ printf "--kubelet-dir=%s" .Values.kubeletDir | quote }}
            - --scrub-interval={{ .Values.scrubInterval }}
            - --keep-free-percent={{ required "keepFreePercent has no value. Upgrade with --reset-then-reuse-values, not --reuse-values" .Values.keepFreePercent }}
            - --log-level={{ .Values.logLevel }}
          env:
            - name: NODE_NAME
              valueFrom: {fieldRef: {fieldPath: spec.nodeName}}
            - name: NODE_IP
              valueFrom: {fieldRef: {fieldPath: status.hostIP}}
          # These also keep a new agent from being scheduled while the old one runs.
          ports:
            - {name: replicas, containerPort: {{ .Values.agent.port }}}
            - {name: metrics, containerPort: {{ .Values.agent.metricsPort }}}
          startupProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 1
            timeoutSeconds: 5
            failureThreshold: 600
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 2
            failureThreshold: 2
            timeoutSeconds: 5
          # A restart by the kubelet pauses the node's I/O for its back-off, so it comes last.
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            timeoutSeconds: 10
            failureThreshold: 6
          resources: {{ toJson .Values.agent.resources }}
          securityContext:
            privileged: true
            runAsUser: 0
          # The usual path would make a file in the host's /dev.
          terminationMessagePath: /run/termination-log
          terminationMessagePolicy: FallbackToLogsOnError
          volumeMounts:
            - {name: kubelet, mountPath: {{ quote .Values.kubeletDir }}, mountPropagation: Bidirectional}
            - {name: host, mountPath: /host, mountPropagation: HostToContainer}
            - {name: dev, mountPath: /dev}
            - {name: state, mountPath: /var/lib/sluice}
            - {name: tls, mountPath: /etc/sluice/tls, readOnly: true}
            {{- if .Values.defaultBackend.enabled }}
            - {name: default-backend, mountPath: /var/lib/sluice/backend}
            {{- end }}
      volumes:
        - name: kubelet
          hostPath: {path: {{ quote .Values.kubeletDir }}, type: Directory}
        # For backends at any path, disks mounted later included, and for the pods' cgroups.
        - name: host
          hostPath: {path: /, type: Directory}
        # A container's own /dev lacks the loop devices that are made after it starts.
        - name: dev
          hostPath: {path: /dev, type: Directory}
        - name: state
          hostPath: {path: /var/lib/sluice, type: DirectoryOrCreate}
        # The certificate that agents of release 0.1 share. The controller withdraws it once every agent has it as optional.
        - name: tls
          secret: {secretName: sluice-agent-tls, defaultMode: 0400, optional: true}
        {{- if .Values.defaultBackend.enabled }}
        # Here only to have the kubelet make the folder. The agent never makes one.
        - name: default-backend
          hostPath: {path: /var/lib/sluice/backend, type: DirectoryOrCreate}
        {{- end }}
