# A model of the units of work in Checklynx's screening API. It is not Checklynx's product. The
# documentation gives no quota; "ours" marks what it leaves open.
version: 1
origin: http://127.0.0.1:3000
store: headgate-data/checklynx

auth:
  from: [header.X-API-Key]
  keys: keys/checklynx.yaml

limits:
  monthly:
    per: account
    quota: 1,000/month            # ours; an account's own goes under its `limits` in the keys file
    costs:
      POST /check/sanctions_pep: 1
      POST /check/adv_media: 1
      POST /check/sanctions_pep/batch: { count: "$.check_items[*]" }
      POST /transactions: { count: "$.transaction.parties[*]" }
      GET /transactions/*: 0      # look-ups are free
    charge: [2xx]
    alert_at: [80%]               # ours

  parties:
    routes: [POST /transactions]
    max: 100
    cost: { count: "$.transaction.parties[*]" }
    refusal:
      body: { error: too_many_parties, message: A transaction has at most 100 parties. }    # ours

# Checklynx signs as headgate does by default: the base64 HMAC-SHA256 of the raw body, in
# X-Webhook-Signature.
# The defaults reach the example origin. In production, set both variables.
webhooks:
  alerts:
    url: ${WEBHOOK_URL:-http://127.0.0.1:3000/hooks}
    secret: ${WEBHOOK_SECRET:-a-sample-signing-secret}
    events: [alert, exhausted]
