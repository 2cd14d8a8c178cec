version: 1
origin: http://127.0.0.1:3000
store: /var/lib/headgate
access_log: /var/log/headgate/access.log
audit_log: /var/log/headgate/audit.log

limits:
  callers: { per: ip, rate: 600/min, burst: 50/s }
