# A model of the limits that Scan to Pay documents for its payment API. It is not their product.
# "Ours" marks what the documentation leaves open, which takes in the paths and the field names.
#
# It never answers 429. The table's other rows are lifetimes that the service itself keeps: the
# webhook's 45 seconds, a token's, and a login's.
version: 1
origin: http://127.0.0.1:3000
store: headgate-data/scan-to-pay
timezone: Africa/Johannesburg

auth:
  from: [bearer]
  keys: keys/scan-to-pay.yaml     # an account is a merchant, and may have `limits` of its own

anchors:
  basket: &basket
    routes: [POST /purchase]
    retries: { by: $.merchantReference, within: 24h }     # the time is ours
    per: $.msisdn                 # ours
    charge: [2xx]
  airtime: &airtime { sum: "$.cartItems[?@.type == 'AIRTIME'].amount" }
  bundles: &bundles { sum: "$.cartItems[?@.type == 'AIRTIME_BUNDLE'].amount" }

limits:
  # Guidelines: reported to the operator, and never refused.
  polling:  { action: shadow, per: [account, path.reference], rate: 1/5s, routes: [GET /code/queryRef/:reference] }
  bulk:     { action: shadow, per: account, concurrent: 5, routes: [POST /code/create] }    # "a few"
  merchant: { action: shadow, per: account, rate: 50/s, algorithm: bucket }

  # Velocity, which counts retries too, as the page warns. The figures are ours.
  card_velocity:   { routes: [POST /purchase], per: $.cardToken, rate: 10/10min }
  msisdn_velocity: { routes: [POST /purchase], per: $.msisdn,    rate: 20/h }

  # Baskets, in rand.
  daily_airtime:   { <<: *basket, cost: *airtime, quota: 1000/day }
  daily_bundles:   { <<: *basket, cost: *bundles, quota: 2000/day }
  monthly_airtime: { <<: *basket, cost: *airtime, quota: 2000/month }
  monthly_bundles: { <<: *basket, cost: *bundles, quota: 5000/month }

headers: { style: none }

# The states are documented. The status, which callers are told not to retry, is ours.
refusals:
  rate:
    status: 400
    retry_after: false
    body: { status: END_TX_RATE_BLOCKED, message: "Too many transactions ({name})" }
  quota:
    status: 400
    retry_after: false
    body: { status: LIMIT_FAILED, message: "This basket would pass the limit of R{limit} ({name})" }
