# A model of the quotas that Matchstra documents for its screening API. It is not Matchstra's
# product. "Ours" marks what the documentation leaves open.
version: 1
origin: http://127.0.0.1:3000     # fills remainingRequests from X-Headgate-Quota-Remaining
store: headgate-data/matchstra

auth:
  from: [header.X-API-Key]
  keys: keys/matchstra.yaml

# There is no rate limit.
limits:
  monthly:
    per: key                      # production and staging keys can be on different plans
    quota: 500/month
    resets: anniversary
    charge: [200]
    alert_at: [90%, 95%]

plans:
  starter: {}
  professional: { monthly: { quota: 5000/month, overage: 0.10 USD } }
  business: { monthly: { quota: 25000/month, overage: 0.08 USD } }
  enterprise: { monthly: unlimited }    # until the account's `limits` give its contract's terms

headers: { style: none }

refusals:
  quota:                          # with Retry-After, to the renewal
    status: 429
    body:
      success: false
      message: Rate limit exceeded
      data: null
      errors: [Request quota exhausted for current billing period]
  missing_key: &bad_key           # the wording is ours
    body: { success: false, message: Authentication failed, data: null, errors: [Invalid API key] }
  invalid_key: *bad_key
  expired_key: *bad_key
  inactive_account: *bad_key

# The defaults reach the example origin. In production, set both variables.
webhooks:
  alerts:
    url: ${WEBHOOK_URL:-http://127.0.0.1:3000/hooks}
    secret: ${WEBHOOK_SECRET:-a-sample-signing-secret}
    events: [alert, exhausted]
