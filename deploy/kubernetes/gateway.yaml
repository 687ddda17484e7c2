# The secret stream-alloc-gateway holds STREAM_ALLOC_BROKER, a token for each role that is used, and
# any TLS and SASL variables: see docs/serve.md. Prometheus needs the `monitor` role.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: stream-alloc-gateway
spec:
  replicas: 2
  selector:
    matchLabels: { app.kubernetes.io/name: stream-alloc, app.kubernetes.io/component: gateway }
  template:
    metadata:
      labels: { app.kubernetes.io/name: stream-alloc, app.kubernetes.io/component: gateway }
    spec:
      automountServiceAccountToken: false
      # They would set STREAM_ALLOC_* variables, which are read as options.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: gateway
          image: stream-alloc:0.1.0
          args: [serve, /etc/stream-alloc/experiment.toml, --web-host=0.0.0.0, --web-port=8080]
          envFrom:
            - secretRef: { name: stream-alloc-gateway }
          ports:
            - { name: http, containerPort: 8080 }
          startupProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 2
            failureThreshold: 60
          # Not /readyz: a restart mends no outage.
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            timeoutSeconds: 10
            failureThreshold: 6
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            periodSeconds: 5
            timeoutSeconds: 5
          lifecycle:
            # The service goes on sending it requests for a moment after it is told to stop.
            preStop: { exec: { command: [sleep, "5"] } }
          resources:
            requests: { cpu: 250m, memory: 256Mi }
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
  name: stream-alloc-gateway
spec:
  selector: { app.kubernetes.io/name: stream-alloc, app.kubernetes.io/component: gateway }
  ports:
    - { name: http, port: 8080, targetPort: http }
---
# Only so that Prometheus can find each gateway, ready or not.
apiVersion: v1
kind: Service
metadata:
  name: stream-alloc-gateway-pods
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: { app.kubernetes.io/name: stream-alloc, app.kubernetes.io/component: gateway }
  ports:
    - { name: http, port: 8080, targetPort: http }
