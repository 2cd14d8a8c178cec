apiVersion: v1
kind: ConfigMap
metadata:
  name: api-headgate
data:
  policy.yaml: |
    version: 1
    origin: http://127.0.0.1:3000
    # Replicas must share their counts, or each would grant the whole limit.
    store: ${REDIS_URL}
    threads: 2
    log: { format: json }
    # Narrow this to your ingress. Whatever is in it may name the caller in X-Forwarded-For.
    trusted_proxies: [10.0.0.0/8]

    limits:
      callers: { per: ip, rate: 600/min, burst: 50/s }
