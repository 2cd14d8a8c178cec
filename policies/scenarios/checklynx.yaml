version: 1
policy: ../checklynx.yaml
defaults:
  key: sample-acme
  json: &single { search_term: Exposed Sample }

anchors:
  item: &i { search_term: Exposed Sample }
  party: &p { role: debtor, name: Exposed Sample }
  ten: &ten { check_items: [*i, *i, *i, *i, *i, *i, *i, *i, *i, *i] }
  full: &full
    transaction:
      parties: [
          *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p,
          *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p,
          *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p,
          *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p,
          *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p,
        ]
  too_many: &too_many
    transaction:
      parties: [
          *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p,
          *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p,
          *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p,
          *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p,
          *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p, *p,
          *p,
        ]

scenarios:
  a check costs one, a batch one for each item, and a transaction one for each party:
    - { send: POST /check/sanctions_pep, expect: { headers: { X-Quota-Limit: 1000, X-Quota-Remaining: 999 } } }
    - { send: POST /check/adv_media, expect: { headers: { X-Quota-Remaining: 998 } } }
    - { send: POST /check/sanctions_pep/batch, json: *ten, expect: { headers: { X-Quota-Remaining: 988 } } }
    - send: POST /transactions
      json: { transaction: { parties: [*p, *p] } }
      expect: { headers: { X-Quota-Remaining: 986 } }

  a batch that does not fit is refused whole, until the month ends:
    - { send: POST /check/sanctions_pep/batch, json: *ten, times: 99, expect: 200 }
    - { send: POST /check/sanctions_pep, expect: 200 }
    - { send: POST /check/sanctions_pep/batch, json: *ten, expect: { status: 402, headers: { X-Quota-Remaining: 9 } } }
    - { send: POST /check/sanctions_pep, times: 9, expect: 200 }
    - at: 2027-01-31 23:59:59
    - send: POST /check/sanctions_pep
      expect: { status: 402, headers: { Retry-After: 1, X-Quota-Reset: "2027-02-01T00:00:00Z" } }
    - wait: 1s
    - { send: POST /check/sanctions_pep/batch, json: *ten, expect: { headers: { X-Quota-Remaining: 990 } } }

  look-ups are free, even with the quota spent:
    - { send: POST /transactions, json: *full, times: 10, expect: { headers: { X-Quota-Remaining: 0 } } }
    - { send: GET /transactions, body: "", expect: 200 }
    - { send: GET /transactions/run-1, body: "", expect: 200 }
    - { send: GET /transactions/references/order-1, body: "", expect: 200 }
    - usage: { account: acme, limit: monthly, used: 1000 }

  a 101st party is refused, and costs nothing:
    - send: POST /transactions
      json: *too_many
      expect: { status: 400, headers: { Retry-After: absent }, json: { error: too_many_parties } }
    - { send: POST /transactions, json: *full, expect: { status: 200, headers: { X-Quota-Remaining: 900 } } }

  a request that the origin rejects costs nothing:
    - { send: POST /check/sanctions_pep/batch, json: *ten, origin: 400, expect: { headers: { X-Quota-Remaining: 1000 } } }

  no spelling makes a batch cheaper:
    - { send: POST /check/Sanctions_PEP//batch/, json: *ten, expect: { headers: { X-Quota-Remaining: 990 } } }
    - send: POST /check/sanctions_pep/batch
      json: *ten
      headers: { Content-Type: text/plain }
      expect: { headers: { X-Quota-Remaining: 980 } }
    - { send: POST /check/sanctions_pep/batch, body: '{"check_items": [1, 2], "check_items": []}', expect: 400 }
