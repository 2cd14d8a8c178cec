version: 1
policy: ../matchstra.yaml
defaults:
  key: sample-starter
  json: { name: Exposed Sample }

anchors:
  screen: &screen POST /api/Screening/screen

scenarios:
  starter stops at 500, at any speed, until the month ends:
    - { send: *screen, times: 15, expect: { forwarded: { X-Headgate-Quota-Remaining: 485 } } }
    - { send: *screen, times: 485, expect: { status: 200, forwarded: { X-Headgate-Quota-Remaining: 0 } } }
    - at: 2027-01-31
    - send: *screen
      expect:
        status: 429
        headers: { Retry-After: 86400, Content-Type: application/json }
        json:
          success: false
          message: Rate limit exceeded
          data: null
          errors: [Request quota exhausted for current billing period]
    - at: 2027-02-01
    - { send: *screen, expect: { status: 200, forwarded: { X-Headgate-Quota-Remaining: 499 } } }

  only a 200 is charged:
    - { send: *screen, origin: 400, expect: 400 }
    - { send: *screen, origin: 500, expect: 500 }
    - { send: *screen, origin: down, expect: 502 }
    - { send: *screen, key: guess, expect: { status: 401, json: { success: false } } }
    - { send: *screen, expect: 200 }
    - usage: { account: acme, limit: monthly, used: 1 }

  5,250 calls on professional owe 25.00:
    - { send: *screen, key: sample-professional, times: 5000, expect: { exceeded: [] } }
    - { send: *screen, key: sample-professional, times: 250, expect: { status: 200, exceeded: [monthly] } }
    - usage: { account: bolt, limit: monthly, used: 5250, owed: 25.00 USD }

  business pays 0.08 for each call past 25,000:
    - { send: *screen, key: sample-business, times: 25000, expect: { exceeded: [] } }
    - { send: *screen, key: sample-business, times: 3 }
    - usage: { account: crux, limit: monthly, used: 25003, owed: 0.24 USD }
    - at: 2027-02-01
    - usage: { account: crux, limit: monthly, used: 0, owed: 0.00 USD }

  enterprise has its contract's terms:
    - { send: *screen, key: sample-enterprise, times: 40001 }
    - usage: { account: dyne, limit: monthly, used: 40001, owed: 0.05 USD }

  each key has its own plan and quota:
    - { send: *screen, key: sample-staging, times: 500, expect: 200 }
    - { send: *screen, key: sample-staging, expect: 429 }
    - { send: *screen, key: sample-professional, expect: { forwarded: { X-Headgate-Quota-Remaining: 4999 } } }

  billing from the 31st renews on a short month's last day:
    - at: 2027-02-27 23:59:59
    - { send: *screen, key: sample-staging, times: 500, expect: 200 }
    - { send: *screen, key: sample-staging, expect: { status: 429, headers: { Retry-After: 1 } } }
    - at: 2027-02-28
    - { send: *screen, key: sample-staging, times: 500, expect: 200 }
    - at: 2027-03-30
    - { send: *screen, key: sample-staging, expect: { status: 429, headers: { Retry-After: 86400 } } }

  an upgrade applies at once, and keeps what was used:
    - { send: *screen, times: 500, expect: 200 }
    - { send: *screen, times: 10, expect: 429 }
    - reload:
        keys:
          version: 1
          accounts:
            acme:
              plan: professional
              keys: [{ id: main, sha256: bfa38131677f38df469328fe28c1a5c6ff08bb50ac59d77f9985dadb7837b548 }]
    - { send: *screen, expect: { status: 200, forwarded: { X-Headgate-Quota-Remaining: 4499 } } }
