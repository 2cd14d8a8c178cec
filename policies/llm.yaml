# Limits for an API in front of a language model: requests and tokens a minute for each model, and
# a monthly allowance of tokens. It models no vendor's figures.
#
# A call reserves the most that it could use, and is corrected to the usage that its response
# reports, as one JSON document or in a stream of events.
version: 1
origin: http://127.0.0.1:3000
store: headgate-data/llm

auth:
  keys: keys/llm.yaml

anchors:
  completions: &completions [POST /v1/chat/completions, POST /v1/messages]
  tokens: &tokens
    # A response has one of these two pairs. `..` also finds the usage inside a stream's first event.
    response:
      - $.usage.prompt_tokens
      - $.usage.completion_tokens
      - $..usage.input_tokens
      - $..usage.output_tokens
    # A token is about four bytes. Set `default` to the most that your service makes unasked.
    reserve:
      - { sum: "$['max_tokens', 'max_completion_tokens']", default: 1024 }
      - { request_bytes: 0.25 }
    # A caller need not ask for usage, and may hang up. An event is about one token.
    missing: [{ request_bytes: 0.25 }, { response_events: 1 }]

limits:
  requests:
    routes: *completions
    per: [account, $.model]
    rate: 60/min
  tokens:
    routes: *completions
    per: [account, $.model]
    rate: 90k/min
    cost: *tokens
    charge: [2xx]
    headers:
      X-RateLimit-Limit-Tokens: "{limit}"
      X-RateLimit-Remaining-Tokens: "{remaining}"
  monthly:
    routes: *completions
    per: account
    quota: 1M/month
    cost: *tokens
    charge: [2xx]

plans:
  free: {}
  pro:
    requests: 600/min
    tokens: 2M/min
    monthly:
      quota: 10M/month
      overage: { price: 2 USD/1M, cap: 20 USD }

# The shape in which these APIs' clients look for an error.
refusals:
  rate:
    body: { error: { type: rate_limit_error, message: "The limit of {limit} {name} a minute is reached." } }
  quota:
    body: { error: { type: insufficient_quota, message: "The monthly allowance is spent until {reset_iso}." } }
