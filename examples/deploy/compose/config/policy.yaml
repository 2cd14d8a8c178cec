version: 1
origin: http://origin:3000
store: redis://redis:6379
log: { format: json }
access_log: stdout

limits:
  callers: { per: ip, rate: 10/min }
  daily: { per: ip, quota: 1000/day }
