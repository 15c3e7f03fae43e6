# The keys that sidecar.yaml and shared.yaml read. Fill in a copy outside version control, or have your
# secret manager make the same object. A gateway does not start without the keys that its config names.
apiVersion: v1
kind: Secret
metadata:
  name: promptgate
type: Opaque
stringData:
  # Opens the dashboard and the admin API: openssl rand -hex 24
  admin-token: ""
  # Another random value. It keys the canary and masking's placeholders, the same on every replica.
  secret: ""
  # The model provider's API key.
  provider-key: ""

  # Only shared.yaml reads the rest.
  # What apps present as their API key, separated by commas.
  client-keys: ""
  redis-password: ""
  # postgres://USER:PASSWORD@HOST:5432/DATABASE?sslmode=verify-full
  audit-url: ""
