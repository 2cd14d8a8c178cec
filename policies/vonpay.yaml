# A model of the limits and keys that Von Payments documents for its checkout API. It is not their
# product. "Ours" marks what the documentation leaves open.
version: 1
origin: http://127.0.0.1:3000
store: headgate-data/vonpay

auth:
  from: [bearer]
  keys: keys/vonpay.yaml          # `headgate keys rotate` gives the old key its 24 hours of grace
  required: [/v1/*]
  prefixes:
    vp_sk_live_: { mode: live }
    vp_sk_test_: { mode: test }
    vp_pk_live_: { mode: live, type: publishable }
    vp_pk_test_: { mode: test, type: publishable }
  publishable: [POST /v1/sessions]    # ours: a page may start a checkout, but not read one

anchors:
  too_many: &too_many
    error: Too many requests
    code: rate_limit_exceeded
    fix: Too many requests — wait and retry (see Retry-After header)
    docs: https://docs.vonpay.com/reference/api#rate-limits
  docs: &docs https://docs.vonpay.com/reference/api

# The routes of a bucket share its counter.
limits:
  sessions:
    routes: [POST /v1/sessions, POST /api/sessions]
    per: ip
    rate: 10/60s
    refusal:
      body: { error: Too many session creation requests, <<: *too_many }
  sessionsPerKey:
    routes: [POST /v1/sessions]
    per: key
    rate: 30/60s
    refusal:
      body: { error: Too many session creation requests, code: rate_limit_exceeded_per_key, <<: *too_many }
  sessionRead:  { per: ip, rate: 30/60s,  routes: [GET /v1/sessions/:id, GET /api/checkout/session] }
  checkoutInit: { per: ip, rate: 20/60s,  routes: [POST /api/checkout/init, POST /api/checkout/complete] }
  webhooks:     { per: ip, rate: 100/60s, routes: [POST /api/webhooks/*] }
  clientError:  { per: ip, rate: 10/60s,  routes: [POST /api/checkout/client-error, POST /api/csp-report] }
  admin:        { per: ip, rate: 5/60s,   routes: [POST /api/admin/*, POST /api/merchant-accounts, /api/cron/*] }
  healthDeep:   { per: ip, rate: 5/60s,   routes: [GET /api/health], when: { query.deep: true } }

headers: { send: on_refusal }

# The codes are documented. Below `rate`, the wording is ours.
refusals:
  rate: { body: *too_many }
  missing_key: &invalid_key
    body: { error: Invalid API key, code: auth_invalid_key, fix: Send a current key as a bearer token, docs: *docs }
  invalid_key: *invalid_key
  expired_key:
    body: { error: Expired API key, code: auth_key_expired, fix: Use the key that replaced it, docs: *docs }
  inactive_account:
    body: { error: Inactive merchant, code: auth_merchant_inactive, fix: Contact support, docs: *docs }
  key_type:
    body: { error: Wrong type of key, code: auth_key_type_forbidden, fix: Use a secret key, docs: *docs }
  not_approved:
    body: { error: Merchant not approved, code: merchant_not_onboarded, fix: Finish onboarding first, docs: *docs }
