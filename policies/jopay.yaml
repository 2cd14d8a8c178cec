# A model of the limits that JoPay documents for its partner API and its platform. It is not JoPay's
# product. "Ours" marks what the documentation leaves open.
#
# Every window is sliding. Addresses are kept only as keyed hashes, and their counters go when their
# windows end, well within the 7 days that JoPay promises. The 8 seconds that it gives a partner's
# webhook are for the service to keep, since the service sends those.
version: 1
origin: http://127.0.0.1:3000
store: headgate-data/jopay

auth:
  from: [bearer]
  keys: keys/jopay.yaml           # an account is a partner
  required: [/api/v1/*, /api/portal/*]
  prefixes:
    jo_live_: { mode: live }
    jo_test_: { mode: test }
  scopes:
    requests:read: [GET /api/v1/requests, GET /api/v1/requests/:id]
    requests:write: [POST /api/v1/requests/create, POST /api/v1/requests/:id/cancel]
    merchants:read: [GET /api/v1/merchants, GET /api/v1/merchants/:id]
    merchants:write: [POST /api/v1/merchants]
    portal: [/api/portal/*]       # ours: no restricted key has it, so only unrestricted ones get in

limits:
  # The partner API: a counter for each key and route.
  partner_api:
    routes:
      - POST /api/v1/requests/create
      - GET /api/v1/requests/:id
      - GET /api/v1/requests
      - POST /api/v1/requests/:id/cancel
      - GET /api/v1/merchants
      - GET /api/v1/merchants/:id
    per: [key, route]
    rate: 60/min
    refusal: &partner_refusal { body: { ok: false, error: rate_limited } }
  create_merchant:
    routes: [POST /api/v1/merchants]
    per: key
    rate: 30/min
    refusal: *partner_refusal

  # The platform's tables name no paths, so those below are ours.

  # Per address.
  pay_page:      { routes: [GET /pay/:id],                              per: ip, rate: 60/min }
  pay_detail:    { routes: [GET /api/pay/:id, POST /api/pay/:id/proof], per: ip, rate: 200/h }
  events:        { routes: [POST /api/events],                          per: ip, rate: 100/h }
  fraud_reports: { routes: [POST /api/fraud-reports],                   per: ip, rate: 3/h }
  general:       {                                                      per: ip, rate: 1200/min }

  # Per merchant. The partner sets the first figure; this one is ours.
  merchant_requests: { routes: [POST /api/merchant/requests],    per: cookie.merchant_session, rate: 60/min }
  merchant_invites:  { routes: [POST /api/merchant/invites],     per: cookie.merchant_session, rate: 5/h }
  recurring:         { routes: [POST /api/merchant/recurring/*], per: cookie.merchant_session, rate: 20/h }
  settings:          { routes: [PUT /api/merchant/settings],     per: cookie.merchant_session, rate: 60/h }
  dashboard:         { routes: [GET /api/merchant/dashboard],    per: cookie.merchant_session, rate: 120/min }
  proofs:                         # under pay_detail too
    routes: [POST /api/pay/:id/proof]
    when: { cookie.merchant_session: { present: true } }    # payers have none, and must not share a counter
    per: cookie.merchant_session
    rate: 30/h

  # Per partner.
  partner_invites: { routes: [POST /api/portal/invites],    per: account, rate: 20/h }
  fx_refresh:      { routes: [POST /api/portal/fx/refresh], per: account, rate: 1/min }
  webhook_config:  { routes: [PUT /api/portal/webhook, POST /api/portal/webhook/test], per: account, rate: 10/min }

headers: { style: none }

refusals:
  rate:
    retry_after: false
    body: { error: rate_limited, message: Too many requests. Please try again later. }
  scope:
    body: { ok: false, error: insufficient_scope, required_scope: "{required_scope}" }
  missing_key: &unauthorized { body: { ok: false, error: unauthorized } }
  invalid_key: *unauthorized
  expired_key: *unauthorized
  inactive_account: *unauthorized
