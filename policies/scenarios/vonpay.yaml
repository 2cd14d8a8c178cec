version: 1
policy: ../vonpay.yaml
defaults: { key: vp_sk_live_sample_acme }

anchors:
  too_many: &too_many
    status: 429
    headers: { X-RateLimit-Remaining: 0, Retry-After: 1 }
    json: { code: rate_limit_exceeded }

scenarios:
  an address creates 10 sessions in a minute, and sees limit headers only when refused:
    - { send: POST /v1/sessions, times: 9, expect: { status: 200, headers: { X-RateLimit-Limit: absent } } }
    - { send: POST /api/sessions, key: none, expect: 200 }
    - send: POST /v1/sessions
      expect:
        status: 429
        headers: { X-RateLimit-Limit: 10, X-RateLimit-Remaining: 0, X-RateLimit-Reset: 1798761660, Retry-After: 60 }
        json:
          error: Too many session creation requests
          code: rate_limit_exceeded
          fix: Too many requests — wait and retry (see Retry-After header)
          docs: https://docs.vonpay.com/reference/api#rate-limits
    - wait: 60s
    - { send: POST /v1/sessions, expect: 200 }

  a key creates 30 sessions in a minute, from however many addresses:
    - { send: POST /v1/sessions, from: 192.0.2.1, times: 10, expect: 200 }
    - { send: POST /v1/sessions, from: 192.0.2.2, times: 10, expect: 200 }
    - { send: POST /v1/sessions, from: 192.0.2.3, times: 10, expect: 200 }
    - wait: 59s
    - send: POST /v1/sessions
      from: 192.0.2.4
      expect: { status: 429, headers: { X-RateLimit-Limit: 30 }, json: { code: rate_limit_exceeded_per_key } }
    - { send: POST /v1/sessions, from: 192.0.2.4, key: vp_sk_test_sample_acme, expect: 200 }
    - wait: 1s
    - { send: POST /v1/sessions, from: 192.0.2.4, expect: 200 }

  sessionRead allows 30 in a minute, over all its routes:
    - { send: GET /v1/sessions/s1, times: 29, expect: 200 }
    - { send: GET /api/checkout/session, expect: 200 }
    - wait: 59s
    - { send: GET /api/checkout/session, expect: { refused_by: sessionRead, <<: *too_many } }
    - wait: 1s
    - { send: GET /v1/sessions/s1, expect: 200 }

  checkoutInit allows 20 in a minute, over all its routes:
    - { send: POST /api/checkout/init, key: none, times: 19, expect: 200 }
    - { send: POST /api/checkout/complete, key: none, expect: 200 }
    - wait: 59s
    - { send: POST /api/checkout/complete, key: none, expect: { refused_by: checkoutInit, <<: *too_many } }
    - wait: 1s
    - { send: POST /api/checkout/init, key: none, expect: 200 }

  webhooks allows 100 in a minute, over all its routes:
    - { send: POST /api/webhooks/cards, key: none, times: 99, expect: 200 }
    - { send: POST /api/webhooks/wallets, key: none, expect: 200 }
    - wait: 59s
    - { send: POST /api/webhooks/wallets, key: none, expect: { refused_by: webhooks, <<: *too_many } }
    - wait: 1s
    - { send: POST /api/webhooks/cards, key: none, expect: 200 }

  clientError allows 10 in a minute, over all its routes:
    - { send: POST /api/checkout/client-error, key: none, times: 9, expect: 200 }
    - { send: POST /api/csp-report, key: none, expect: 200 }
    - wait: 59s
    - { send: POST /api/csp-report, key: none, expect: { refused_by: clientError, <<: *too_many } }
    - wait: 1s
    - { send: POST /api/checkout/client-error, key: none, expect: 200 }

  admin allows 5 in a minute, over all its routes:
    - { send: POST /api/admin/totals, key: none, times: 3, expect: 200 }
    - { send: POST /api/merchant-accounts, key: none, expect: 200 }
    - { send: GET /api/cron/expire, key: none, expect: 200 }
    - wait: 59s
    - { send: GET /api/cron/expire, key: none, expect: { refused_by: admin, <<: *too_many } }
    - wait: 1s
    - { send: POST /api/admin/totals, key: none, expect: 200 }

  healthDeep allows 5 in a minute:
    - { send: GET /api/health?deep=true, key: none, times: 5, expect: 200 }
    - wait: 59s
    - { send: GET /api/health?deep=true, key: none, expect: { refused_by: healthDeep, <<: *too_many } }
    - wait: 1s
    - { send: GET /api/health?deep=true, key: none, expect: 200 }

  shallow health checks are unmetered:
    - { send: GET /api/health, key: none, times: 1000, expect: 200 }

  only the v1 routes need a key:
    - { send: POST /v1/sessions, key: none, expect: &invalid { status: 401, json: { code: auth_invalid_key } } }
    - { send: GET /v1/sessions/s1, key: vp_sk_live_guess, expect: *invalid }
    - { send: GET /api/checkout/session, key: none, expect: 200 }

  a publishable key cannot read a session:
    - { send: POST /v1/sessions, key: vp_pk_test_sample_acme, expect: { forwarded: { X-Headgate-Mode: test } } }
    - send: GET /v1/sessions/s1
      key: vp_pk_live_sample_acme
      expect: { status: 403, json: { code: auth_key_type_forbidden } }

  a rotated key works until its grace ends:
    - at: 2026-06-02 11:59:59
    - { send: GET /v1/sessions/s1, key: vp_sk_live_sample_rotated, expect: 200 }
    - wait: 1s
    - send: GET /v1/sessions/s1
      key: vp_sk_live_sample_rotated
      expect: { status: 401, json: { code: auth_key_expired } }

  an inactive merchant's keys are refused:
    - send: POST /v1/sessions
      key: vp_sk_live_sample_inactive
      expect: { status: 401, json: { code: auth_merchant_inactive } }

  a merchant that is not yet approved has only test mode:
    - { send: POST /v1/sessions, key: vp_sk_test_sample_pending, expect: 200 }
    - send: POST /v1/sessions
      key: vp_sk_live_sample_pending
      expect: { status: 403, json: { code: merchant_not_onboarded } }
