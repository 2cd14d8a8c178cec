# A model of the throttling that Pipl documents for its search API. It is not Pipl's product.
# "Ours" marks what the documentation leaves open.
version: 1
origin: http://127.0.0.1:3000
store: headgate-data/pipl

auth:
  from: [param.key]               # in the query, or in the form that Pipl's client posts
  keys: keys/pipl.yaml

# The table's columns from minute to month are the per-second figure multiplied out.
limits:
  live:
    per: account                  # across all its keys
    when: { param.live_feeds: { ne: false } }
    rate: 10/s
    count_refused: true
    ban: &lasting_abuse { after: 5000/h, for: 1h }    # ours
    headers:
      X-QPS-Live-Allotted: "{limit}"
      X-QPS-Live-Current: "{used}"
    refusal:
      body: { "@http_status_code": 403, error: Per second limit for live calls reached }

  total:
    per: account
    rate: 20/s
    count_refused: true
    ban: *lasting_abuse
    headers:
      X-QPS-Allotted: "{limit}"
      X-QPS-Current: "{used}"
    refusal:
      body: { "@http_status_code": 403, error: Per second limit for total calls reached }

  # Only matches are billed. The origin weighs match_requirements and answers 0 or 1.
  monthly:
    per: account
    quota: 10,000/month           # ours
    cost: { response_header: X-Match-Cost }
    charge: [200]

headers: { style: none }

# Pipl's client reads the status from the body. The wording of these is ours.
refusals:
  rate: { status: 403 }
  quota: { status: 403, body: { "@http_status_code": 403, error: Monthly match quota reached } }
  banned: { body: { "@http_status_code": 403, error: "Account suspended until {reset_iso}" } }
  missing_key: &bad_key { status: 401, body: { "@http_status_code": 401, error: Unrecognized API key } }
  invalid_key: *bad_key
  expired_key: *bad_key
  inactive_account: *bad_key
