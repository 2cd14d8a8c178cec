version: 1
policy: ../fraud-velocity.yaml

anchors:
  ingest: &ingest POST /api/v1/transactions/
  clean: &clean { status: 200, forwarded: { X-Headgate-Flags: absent, X-Headgate-Score: absent } }

scenarios:
  one transaction over 500,000 scores 90:
    - { send: *ingest, json: { user_id: u1, amount: 500000 }, expect: *clean }
    - send: *ingest
      json: { user_id: u2, amount: 500000.01 }
      expect:
        status: 200
        headers: { X-RateLimit-Limit: absent }
        forwarded: { X-Headgate-Flags: "large_transaction, daily_spending", X-Headgate-Score: 90 }

  a sum over 500,000 in 24 hours scores 85:
    - { send: *ingest, json: { user_id: u1, amount: 100000 }, times: 5, expect: *clean }
    - wait: 86399s
    - send: *ingest
      json: { user_id: u1, amount: 0.01 }
      expect: { forwarded: { X-Headgate-Flags: daily_spending, X-Headgate-Score: 85 } }
    - { send: *ingest, json: { user_id: u2, amount: 0.01 }, expect: *clean }
    - wait: 1s
    - { send: *ingest, json: { user_id: u1, amount: 100000 }, expect: *clean }

  # Eleven such transactions are also a sum over 500,000, whose higher score is the one sent.
  an eleventh transaction over 100,000 in 24 hours is flagged:
    - { send: *ingest, json: &high { user_id: u1, amount: 100000.01 }, times: 10, expect: { exceeded: [daily_spending] } }
    - { send: *ingest, json: { user_id: u1, amount: 100000 }, expect: { exceeded: [daily_spending] } }
    - wait: 86399s
    - send: *ingest
      json: *high
      expect: { forwarded: { X-Headgate-Flags: "high_velocity, daily_spending", X-Headgate-Score: 85 } }
    - wait: 1s
    - { send: *ingest, json: *high, expect: *clean }

  the rules hold for each entry of a bulk call:
    - { send: *ingest, json: { user_id: u1, amount: 300000 }, expect: *clean }
    - send: POST /api/v1/transactions/bulk
      json: { transactions: [{ user_id: u1, amount: 200000 }, { user_id: u2, amount: 400000 }] }
      expect: *clean
    - send: POST /api/v1/transactions/bulk
      json: { transactions: [{ user_id: u3, amount: 1 }, { user_id: u2, amount: 100001 }] }
      expect: { exceeded: [daily_spending] }
    - send: POST /api/v1/transactions/bulk
      json: { transactions: [{ user_id: u3, amount: 1 }, { user_id: u4, amount: 500001 }] }
      expect: { exceeded: [large_transaction, daily_spending] }
    - send: POST /api/v1/transactions/bulk
      json: { transactions: [&big { user_id: u5, amount: 100001 }, *big, *big, *big, *big, *big, *big, *big, *big, *big, *big] }
      expect: { exceeded: [high_velocity, daily_spending] }
    - { send: *ingest, json: { user_id: u1, amount: 1 }, expect: { exceeded: [daily_spending] } }

  a flagged transaction still counts:
    - { send: *ingest, json: { user_id: u1, amount: 600000 } }
    - wait: 23h
    - { send: *ingest, json: { user_id: u1, amount: 1 }, expect: { exceeded: [daily_spending] } }

  an amount cannot be negative, and a caller cannot set its own score:
    - { send: *ingest, json: { user_id: u1, amount: -500000 }, expect: 400 }
    - { send: *ingest, json: { user_id: u1, amount: 1 }, headers: { X-Headgate-Score: 0 }, expect: *clean }
