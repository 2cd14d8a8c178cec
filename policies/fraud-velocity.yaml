# A model of the three example rules of an open transaction-monitoring API. Amounts are in naira.
#
# A flagged transaction still counts, and goes to the origin with X-Headgate-Flags and the highest
# X-Headgate-Score. To block one instead, remove its rule's `action` and `score`. Versions of the
# rules and rollback are the policy's history, and batch screening is `headgate replay`.
version: 1
origin: http://127.0.0.1:3000
store: headgate-data/fraud-velocity

auth:
  public: [/*]                    # no key is needed, even if a keys file is given

anchors:
  # A bulk call's entries each count as a transaction. Its shape is ours, and it is flagged as a whole.
  transactions: &transactions
    routes: [POST /api/v1/transactions/, POST /api/v1/transactions/bulk]
    each: { POST /api/v1/transactions/bulk: "$.transactions[*]" }
    per: "@.user_id"

limits:
  # More than 10 transactions over 100,000 in 24 hours.
  high_velocity:
    <<: *transactions
    when: { "@.amount": { gt: 100000 } }
    rate: 10/24h
    action: flag
    score: 80

  # Any one transaction over 500,000.
  large_transaction:
    <<: *transactions
    when: { "@.amount": { gt: 500000 } }
    rate: 0/24h
    action: flag
    score: 90

  # A sum over 500,000 in 24 hours.
  daily_spending:
    <<: *transactions
    cost: { sum: "@.amount" }
    rate: 500,000/24h
    action: flag
    score: 85

audit_log: ${AUDIT_LOG:-fraud-velocity-audit.log}    # each change to the rules, hash-chained

# The defaults reach the example origin. In production, set both variables.
webhooks:
  alerts:
    url: ${WEBHOOK_URL:-http://127.0.0.1:3000/hooks}
    secret: ${WEBHOOK_SECRET:-a-sample-signing-secret}
    events: [flag]
