# The demo's policy. Edit it while the demo runs.
version: 1
store: memory
log: { level: warn }

auth:
  from: [bearer]
  keys: keys.yaml
  scopes:
    admin: [/admin/*]

limits:
  search:  { routes: [GET /search], per: key, rate: 2/min }
  reports: { routes: [GET /report], per: account, quota: 2/month, alert_at: [50%] }
  overall: { per: account, rate: 20/s }
