version: 1
policy: ../jopay.yaml
defaults: { key: jo_live_sample_acme }

anchors:
  partner_429: &partner_429
    status: 429
    headers: { Retry-After: absent, X-RateLimit-Remaining: absent }
    json: { ok: false, error: rate_limited }
  platform_429: &platform_429
    status: 429
    json: { error: rate_limited, message: Too many requests. Please try again later. }
  shop: &shop { Cookie: merchant_session=shop }
  cafe: &cafe { Cookie: merchant_session=cafe }

scenarios:
  each partner route has its own counter for a sliding minute:
    - at: 2027-01-01 00:00:30
    - { send: POST /api/v1/requests/create, times: 60, expect: 200 }
    - { send: GET /api/v1/requests/r1, times: 60, expect: 200 }
    - { send: GET /api/v1/requests, times: 60, expect: 200 }
    - { send: POST /api/v1/requests/r1/cancel, times: 60, expect: 200 }
    - { send: POST /api/v1/merchants, times: 30, expect: 200 }
    - { send: GET /api/v1/merchants, times: 60, expect: 200 }
    - { send: GET /api/v1/merchants/m1, times: 60, expect: 200 }
    - at: 2027-01-01 00:01:29
    - { send: POST /api/v1/requests/create, expect: *partner_429 }
    - { send: GET /api/v1/requests/r2, expect: *partner_429 }
    - { send: GET /api/v1/requests, expect: *partner_429 }
    - { send: POST /api/v1/requests/r2/cancel, expect: *partner_429 }
    - { send: POST /api/v1/merchants, expect: *partner_429 }
    - { send: GET /api/v1/merchants, expect: *partner_429 }
    - { send: GET /api/v1/merchants/m2, expect: *partner_429 }
    - wait: 1s
    - { send: POST /api/v1/requests/create, expect: 200 }
    - { send: GET /api/v1/requests/r1, expect: 200 }
    - { send: GET /api/v1/requests, expect: 200 }
    - { send: POST /api/v1/requests/r1/cancel, expect: 200 }
    - { send: POST /api/v1/merchants, expect: 200 }
    - { send: GET /api/v1/merchants, expect: 200 }
    - { send: GET /api/v1/merchants/m1, expect: 200 }

  each key has its own counters, and the origin is told its mode:
    - { send: POST /api/v1/merchants, times: 30, expect: { forwarded: { X-Headgate-Mode: live } } }
    - send: POST /api/v1/merchants
      key: jo_test_sample_acme
      expect: { status: 200, headers: { X-RateLimit-Limit: absent }, forwarded: { X-Headgate-Mode: test } }

  a missing, unknown or revoked key is unauthorized:
    - { send: GET /api/v1/requests, key: none, expect: &unauthorized { status: 401, json: { ok: false, error: unauthorized } } }
    - { send: GET /api/v1/requests, key: jo_live_guess, expect: *unauthorized }
    - { send: GET /api/v1/requests, key: jo_live_sample_revoked, expect: *unauthorized }
    - { send: POST /api/portal/invites, key: none, expect: *unauthorized }

  a restricted key is told which scope it lacks:
    - { send: GET /api/v1/requests/r1, key: &reader jo_live_sample_read_only, expect: 200 }
    - send: POST /api/v1/requests/create
      key: *reader
      expect: { status: 403, json: { ok: false, error: insufficient_scope, required_scope: "requests:write" } }
    - { send: POST /api/v1/merchants, key: *reader, expect: { status: 403, body: "merchants:write" } }
    - { send: POST /api/v1/requests/r1/cancel, key: &writer jo_live_sample_write_only, expect: 200 }
    - { send: GET /api/v1/requests, key: *writer, expect: { status: 403, body: "requests:read" } }
    - { send: GET /api/v1/merchants/m1, key: *writer, expect: { status: 403, body: "merchants:read" } }

  an address has 60 pay pages in a minute:
    - { send: GET /pay/r1, key: none, times: 60, expect: 200 }
    - wait: 59s
    - { send: GET /pay/r1, key: none, expect: { refused_by: pay_page, <<: *platform_429 } }
    - wait: 1s
    - { send: GET /pay/r1, key: none, expect: 200 }

  an address has 200 details and proofs in an hour:
    - { send: GET /api/pay/r1, key: none, times: 199, expect: 200 }
    - { send: POST /api/pay/r1/proof, key: none, expect: 200 }
    - wait: 3599s
    - { send: POST /api/pay/r1/proof, key: none, expect: { refused_by: pay_detail, <<: *platform_429 } }
    - wait: 1s
    - { send: GET /api/pay/r1, key: none, expect: 200 }

  an address has 100 events in an hour:
    - { send: POST /api/events, key: none, times: 100, expect: 200 }
    - wait: 3599s
    - { send: POST /api/events, key: none, expect: { refused_by: events, <<: *platform_429 } }
    - wait: 1s
    - { send: POST /api/events, key: none, expect: 200 }

  an address has 3 fraud reports in an hour:
    - { send: POST /api/fraud-reports, key: none, times: 3, expect: 200 }
    - wait: 3599s
    - { send: POST /api/fraud-reports, key: none, expect: { refused_by: fraud_reports, <<: *platform_429 } }
    - wait: 1s
    - { send: POST /api/fraud-reports, key: none, expect: 200 }

  an address has 1200 requests of any kind in a minute:
    - { send: GET /health, key: none, times: 1199, expect: 200 }
    - { send: GET /pay/r1, key: none, expect: 200 }
    - wait: 59s
    - { send: GET /pay/r1, key: none, expect: { refused_by: general, <<: *platform_429 } }
    - wait: 1s
    - { send: GET /health, key: none, expect: 200 }

  a merchant has 60 payment requests in a minute:
    - { send: POST /api/merchant/requests, headers: *shop, times: 60, expect: 200 }
    - wait: 59s
    - { send: POST /api/merchant/requests, headers: *shop, expect: { refused_by: merchant_requests, <<: *platform_429 } }
    - wait: 1s
    - { send: POST /api/merchant/requests, headers: *shop, expect: 200 }

  a merchant has 5 invites in an hour:
    - { send: POST /api/merchant/invites, headers: *shop, times: 5, expect: 200 }
    - wait: 3599s
    - { send: POST /api/merchant/invites, headers: *shop, expect: { refused_by: merchant_invites, <<: *platform_429 } }
    - wait: 1s
    - { send: POST /api/merchant/invites, headers: *shop, expect: 200 }

  a merchant has 20 recurring operations in an hour:
    - { send: POST /api/merchant/recurring, headers: *shop, times: 19, expect: 200 }
    - { send: POST /api/merchant/recurring/p1/pause, headers: *shop, expect: 200 }
    - wait: 3599s
    - { send: POST /api/merchant/recurring/p1/pause, headers: *shop, expect: { refused_by: recurring, <<: *platform_429 } }
    - wait: 1s
    - { send: POST /api/merchant/recurring, headers: *shop, expect: 200 }

  a merchant has 60 settings updates in an hour:
    - { send: PUT /api/merchant/settings, headers: *shop, times: 60, expect: 200 }
    - wait: 3599s
    - { send: PUT /api/merchant/settings, headers: *shop, expect: { refused_by: settings, <<: *platform_429 } }
    - wait: 1s
    - { send: PUT /api/merchant/settings, headers: *shop, expect: 200 }

  a merchant has 120 dashboard polls in a minute:
    - { send: GET /api/merchant/dashboard, headers: *shop, times: 120, expect: 200 }
    - wait: 59s
    - { send: GET /api/merchant/dashboard, headers: *shop, expect: { refused_by: dashboard, <<: *platform_429 } }
    - wait: 1s
    - { send: GET /api/merchant/dashboard, headers: *shop, expect: 200 }

  a merchant has 30 proofs in an hour:
    - { send: POST /api/pay/r1/proof, headers: *shop, times: 30, expect: 200 }
    - wait: 3599s
    - { send: POST /api/pay/r1/proof, headers: *shop, expect: { refused_by: proofs, <<: *platform_429 } }
    - wait: 1s
    - { send: POST /api/pay/r1/proof, headers: *shop, expect: 200 }

  a partner has 20 invites in an hour:
    - { send: POST /api/portal/invites, times: 20, expect: 200 }
    - wait: 3599s
    - { send: POST /api/portal/invites, expect: { refused_by: partner_invites, <<: *platform_429 } }
    - wait: 1s
    - { send: POST /api/portal/invites, expect: 200 }

  a partner has 1 FX refresh in a minute:
    - { send: POST /api/portal/fx/refresh, expect: 200 }
    - wait: 59s
    - { send: POST /api/portal/fx/refresh, expect: { refused_by: fx_refresh, <<: *platform_429 } }
    - wait: 1s
    - { send: POST /api/portal/fx/refresh, expect: 200 }

  a partner has 10 webhook changes and tests in a minute:
    - { send: PUT /api/portal/webhook, times: 9, expect: 200 }
    - { send: POST /api/portal/webhook/test, expect: 200 }
    - wait: 59s
    - { send: POST /api/portal/webhook/test, expect: { refused_by: webhook_config, <<: *platform_429 } }
    - wait: 1s
    - { send: PUT /api/portal/webhook, expect: 200 }

  a proof is under the merchant's limit and the address's at once:
    - { send: POST /api/pay/r1/proof, headers: *shop, times: 30, expect: 200 }
    - { send: POST /api/pay/r1/proof, headers: *shop, from: 192.0.2.2, expect: { refused_by: proofs } }
    - { send: POST /api/pay/r1/proof, times: 170, expect: 200 }
    - { send: POST /api/pay/r1/proof, headers: *cafe, expect: { refused_by: pay_detail } }
    - { send: POST /api/pay/r1/proof, headers: *cafe, from: 192.0.2.2, expect: 200 }

  a partner's keys share its portal limits:
    - { send: POST /api/portal/fx/refresh, expect: 200 }
    - { send: POST /api/portal/fx/refresh, key: jo_test_sample_acme, expect: 429 }
    - { send: POST /api/portal/fx/refresh, key: jo_live_sample_bolt, expect: 200 }

  a restricted key cannot call the portal's routes:
    - send: POST /api/portal/invites
      key: jo_live_sample_write_only
      expect: { status: 403, json: { error: insufficient_scope, required_scope: portal } }
    - { send: PUT /api/portal/webhook, key: jo_live_sample_read_only, expect: 403 }
    - { send: POST /api/portal/invites, key: jo_live_sample_acme, expect: 200 }
