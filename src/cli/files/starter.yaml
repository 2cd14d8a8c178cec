# A headgate policy. Edits apply within a second while it runs, and a bad edit changes nothing.
version: 1

listen: 127.0.0.1:8080            # where callers connect; 0.0.0.0:8080 opens it to the network
origin: http://127.0.0.1:3000     # your service
store: ./headgate-data            # a folder, `memory`, or a Redis URL for a fleet

# Behind a load balancer, list it here so that `ip` is the caller's address.
# trusted_proxies: [10.0.0.0/8]

# Ask for API keys. `headgate keys create` adds them to this file.
# auth:
#   from: [bearer, header.X-API-Key]
#   keys: keys.yaml
#   public: [GET /health]

limits:
  everyone:
    per: ip
    rate: 100/min                 # at most 100 in any 60 seconds; then 429
    burst: 10/s

#   monthly:
#     per: account
#     quota: 1000/month           # then 402 until the month ends

# What each plan gets in place of the limits above.
# plans:
#   free: {}
#   pro:
#     monthly: { quota: 50000/month, overage: 0.01 USD }
