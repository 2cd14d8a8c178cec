# A model of the limits and safeguards that Union Bank documents for its partner API. It is not the
# bank's product. "Ours" marks what the documentation leaves open.
version: 1
store: headgate-data/union-bank
timezone: Africa/Lagos            # X-Quota-Reset is in West Africa Time

listen:
  address: 127.0.0.1:8080
  # The bank speaks TLS 1.3 alone. With a certificate:
  # tls: { cert: tls/cert.pem, key: tls/key.pem, min_version: 1.3 }

origin:
  url: http://127.0.0.1:3000
  breaker: { failures: 5, cooldown: 10s }    # the numbers are ours

auth:
  from: [authorization.ApiKey]
  keys: keys/union-bank.yaml      # Argon2id hashes, and each partner's allowed addresses
  public: [/api/Auth/*]
  prefixes:
    sk_live_: { mode: live }
    sk_test_: { mode: test }
  modes: [live]                   # the sandbox runs this same file with [test]

limits:
  register:        { routes: [POST /api/Auth/register],               per: ip,  rate: 10/min,  burst: 3/s }
  verify_email:    { routes: [POST /api/Auth/verifyEmailCode],        per: ip,  rate: 5/15min, burst: 2/s }
  open_account:    { routes: [POST /api/v1/accounts],                 per: key, rate: 60/min,  burst: 10/s }
  transfer:        { routes: [POST /api/v1/payments/transfer],        per: key, rate: 30/min,  burst: 5/s }
  account_enquiry: { routes: [POST /api/v1/payments/account-enquiry], per: key, rate: 60/min,  burst: 10/s }
  verify_bvn:      { routes: [POST /api/v1/kyc/bvn/verify],           per: key, rate: 100/h,   burst: 10/s }
  verify_nin:      { routes: [POST /api/v1/kyc/nin/verify],           per: key, rate: 100/h,   burst: 10/s }
  look_up_cac:     { routes: [POST /api/v1/kyc/cac/lookup],           per: key, rate: 200/h,   burst: 20/s }
  read_accounts:   { routes: [GET /api/v1/accounts/*],                per: key, rate: 120/min, burst: 20/s }

  monthly:
    per: account
    quota: 10,000/month           # ours; a partner's own goes under its `limits` in the keys file
    except: [/api/Auth/*]
    alert_at: [80%]
    refusal: { status: 402, retry_after: false }

# Only a 429 has Retry-After.
refusals:
  origin_unavailable: &no_retry_after { retry_after: false }
  store_unavailable: *no_retry_after
  busy: *no_retry_after

audit_log:
  path: ${AUDIT_LOG:-union-bank-audit.log}    # hash-chained
  requests: true

# The defaults reach the example origin. In production, set both variables.
webhooks:
  alerts:
    url: ${WEBHOOK_URL:-http://127.0.0.1:3000/hooks}
    secret: ${WEBHOOK_SECRET:-a-sample-signing-secret}
    events: [alert, exhausted]
    signature: { header: X-UBN-Signature, encoding: hex }
