# One gateway for many apps, which set OPENAI_BASE_URL=http://promptgate:8484/v1 and present a client key.
# It needs the Secret of secret.yaml, Redis and PostgreSQL. Put your own image in place of promptgate:0.1.0.
apiVersion: v1
kind: ConfigMap
metadata:
  name: promptgate
data:
  gateway.toml: |
    [server]
    max_body = "32MB"
    max_buffered = "256MB"       # at most a quarter of the memory limit
    drain_delay = "5s"           # the Service goes on sending requests for a moment after SIGTERM
    drain_timeout = "2m"

    [upstream]
    url = "https://api.openai.com/v1"
    api_key_env = "PROVIDER_KEY"

    [callers]
    keys_env = "CLIENT_KEYS"

    [limits]
    redis = "redis://redis:6379"
    redis_password_env = "REDIS_PASSWORD"

    [audit]
    url_env = "AUDIT_URL"

    [log]
    format = "json"
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: promptgate
spec:
  replicas: 2
  strategy:
    rollingUpdate: { maxUnavailable: 0, maxSurge: 1 }
  selector:
    matchLabels:
      app.kubernetes.io/name: promptgate
  template:
    metadata:
      labels:
        app.kubernetes.io/name: promptgate
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "8485"
    spec:
      # drain_delay, drain_timeout, and time to write out the last events.
      terminationGracePeriodSeconds: 140
      automountServiceAccountToken: false
      enableServiceLinks: false
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: promptgate
      containers:
        - name: promptgate
          image: promptgate:0.1.0
          args: [serve, --config, /etc/promptgate/gateway.toml]
          env:
            - { name: PROMPTGATE_LISTEN, value: "0.0.0.0:8484" }
            - { name: PROMPTGATE_ADMIN_LISTEN, value: "0.0.0.0:8485" }
            - name: PROMPTGATE_ADMIN_TOKEN
              valueFrom: { secretKeyRef: { name: promptgate, key: admin-token } }
            - name: PROMPTGATE_SECRET
              valueFrom: { secretKeyRef: { name: promptgate, key: secret } }
            - name: PROVIDER_KEY
              valueFrom: { secretKeyRef: { name: promptgate, key: provider-key } }
            - name: CLIENT_KEYS
              valueFrom: { secretKeyRef: { name: promptgate, key: client-keys } }
            - name: REDIS_PASSWORD
              valueFrom: { secretKeyRef: { name: promptgate, key: redis-password } }
            - name: AUDIT_URL
              valueFrom: { secretKeyRef: { name: promptgate, key: audit-url } }
          ports:
            - { name: proxy, containerPort: 8484 }
            - { name: admin, containerPort: 8485 }
          startupProbe:
            httpGet: { path: /readyz, port: 8485 }
            periodSeconds: 1
            failureThreshold: 60
          readinessProbe:
            httpGet: { path: /readyz, port: 8485 }
            periodSeconds: 5
            timeoutSeconds: 3
          livenessProbe:
            httpGet: { path: /healthz, port: 8485 }
            timeoutSeconds: 5
          resources:
            requests: { cpu: 500m, memory: 256Mi }
            limits: { memory: 1Gi }
          securityContext:
            runAsNonRoot: true
            runAsUser: 65532
            runAsGroup: 65532
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
            seccompProfile: { type: RuntimeDefault }
          volumeMounts:
            # No subPath: with one, the file would never be updated.
            - { name: config, mountPath: /etc/promptgate, readOnly: true }
      volumes:
        - name: config
          configMap: { name: promptgate }
---
# The proxy alone. For the dashboard: kubectl port-forward deployment/promptgate 8485
apiVersion: v1
kind: Service
metadata:
  name: promptgate
spec:
  selector:
    app.kubernetes.io/name: promptgate
  ports:
    - { name: http, port: 8484, targetPort: proxy }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: promptgate
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: promptgate
