# A model of the limits that Fetchin documents for its profile API. It is not Fetchin's product.
# "Ours" marks what the documentation leaves open.
version: 1
origin: http://127.0.0.1:3000
store: headgate-data/fetchin

auth:
  from: [header.X-API-Key]
  keys: keys/fetchin.yaml

limits:
  per_second:
    per: key                      # across all routes
    rate: 20/s

  monthly:
    per: account
    quota: 1,000/month            # the documentation says 1,000 twice and 100 once
    resets: anniversary           # of the signup, which is the account's billing_anchor
    charge: always                # errors spend credits,
    count_refused: true           # and so do refused calls

plans:
  trial: {}
  enterprise: {}                  # custom: each account has its own `limits` in the keys file

refusals:
  rate: { status: 429, body: { error: Rate limit exceeded. Try again later. } }
  quota: { status: 429, body: { error: Quota exceeded. Upgrade your plan or wait for renewal. } }
  missing_key: &bad_key { body: { error: Invalid API key. } }    # the wording is ours
  invalid_key: *bad_key
  expired_key: *bad_key
  inactive_account: *bad_key
