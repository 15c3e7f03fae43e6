# promptgate as a native sidecar (Kubernetes 1.29 or later). It needs the Secret of secret.yaml.
# Put your own images in place of promptgate:0.1.0 and my-app:1.0.0.
apiVersion: v1
kind: ConfigMap
metadata:
  name: my-app-promptgate
data:
  gateway.toml: |
    [server]
    max_body = "16MB"
    max_buffered = "128MB"       # at most a quarter of the memory limit
    drain_timeout = "20s"        # the app has exited by then

    [upstream]
    url = "https://api.openai.com/v1"
    api_key_env = "PROVIDER_KEY"

    [audit]                      # lasts as long as the pod; PostgreSQL keeps events for longer
    url = "sqlite:/var/lib/promptgate/promptgate.db"
    retention = { max_size = "200MB" }

    [log]
    format = "json"
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: my-app
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: my-app
  template:
    metadata:
      labels:
        app.kubernetes.io/name: my-app
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "8485"
    spec:
      # The kubelet stops a sidecar only after the app has exited, so the app can finish its streams.
      # This allows two minutes for the app and the rest for the gateway.
      terminationGracePeriodSeconds: 150
      enableServiceLinks: false
      initContainers:
        - name: promptgate
          image: promptgate:0.1.0
          restartPolicy: Always
          args: [serve, --config, /etc/promptgate/gateway.toml]
          env:
            # Only this pod can reach the proxy, and so spend the key.
            - { name: PROMPTGATE_LISTEN, value: "127.0.0.1:8484" }
            # The kubelet's probes come to the pod's address, not to loopback.
            - { name: PROMPTGATE_ADMIN_LISTEN, value: "0.0.0.0:8485" }
            - name: PROMPTGATE_ADMIN_TOKEN
              valueFrom: { secretKeyRef: { name: promptgate, key: admin-token } }
            - name: PROMPTGATE_SECRET
              valueFrom: { secretKeyRef: { name: promptgate, key: secret } }
            - name: PROVIDER_KEY
              valueFrom: { secretKeyRef: { name: promptgate, key: provider-key } }
          ports:
            - { name: gateway-admin, containerPort: 8485 }
          # The app starts once this passes.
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
            requests: { cpu: 100m, memory: 192Mi }
            limits: { memory: 512Mi }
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
            - { name: promptgate-config, mountPath: /etc/promptgate, readOnly: true }
            - { name: promptgate-state, mountPath: /var/lib/promptgate }
      containers:
        - name: app
          image: my-app:1.0.0
          env:
            - { name: OPENAI_BASE_URL, value: "http://127.0.0.1:8484/v1" }
            # SDKs insist on a key. The real one is the sidecar's, so the app cannot go round it.
            - { name: OPENAI_API_KEY, value: held-by-promptgate }
      volumes:
        - name: promptgate-config
          configMap: { name: my-app-promptgate }
        - name: promptgate-state
          emptyDir: { sizeLimit: 512Mi }
