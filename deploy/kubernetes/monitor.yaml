# The secret stream-alloc-monitor holds STREAM_ALLOC_BROKER, STREAM_ALLOC_MONITOR_TOKEN, and any
# TLS and SASL variables: see docs/operations.md.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: stream-alloc-monitor
spec:
  replicas: 1
  selector:
    matchLabels: { app.kubernetes.io/name: stream-alloc, app.kubernetes.io/component: monitor }
  template:
    metadata:
      labels: { app.kubernetes.io/name: stream-alloc, app.kubernetes.io/component: monitor }
    spec:
      automountServiceAccountToken: false
      # They would set STREAM_ALLOC_* variables, which are read as options.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: monitor
          image: stream-alloc:0.1.0
          args: [monitor, /etc/stream-alloc/experiment.toml, --web-host=0.0.0.0, --web-port=6066]
          envFrom:
            - secretRef: { name: stream-alloc-monitor }
          ports:
            - { name: http, containerPort: 6066 }
          startupProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 2
            failureThreshold: 60
          # Not /readyz: a restart mends neither an outage nor a long history.
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            timeoutSeconds: 10
            failureThreshold: 6
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            periodSeconds: 5
            timeoutSeconds: 5
          resources:
            requests: { cpu: 100m, memory: 256Mi }
            limits: { memory: 1Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: experiment, mountPath: /etc/stream-alloc, readOnly: true }
            - { name: tmp, mountPath: /tmp }
      volumes:
        - { name: experiment, configMap: { name: stream-alloc-experiment } }
        - { name: tmp, emptyDir: {} }
---
apiVersion: v1
kind: Service
metadata:
  name: stream-alloc-monitor
spec:
  # While it is not ready, its page says what it waits for, and an alert needs its metrics.
  publishNotReadyAddresses: true
  selector: { app.kubernetes.io/name: stream-alloc, app.kubernetes.io/component: monitor }
  ports:
    - { name: http, port: 6066, targetPort: http }
