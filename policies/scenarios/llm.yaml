version: 1
policy: ../llm.yaml
defaults:
  key: sample-free
  body: '{"model":"parrot-small","max_tokens":40}'      # 40 bytes, so it reserves 50 tokens

anchors:
  chat: &chat POST /v1/chat/completions
  large: &large '{"model":"parrot-small","max_tokens":60000}'
  million: &million { json: { usage: { prompt_tokens: 0, completion_tokens: 1000000 } } }
  word: &word { choices: [{ delta: { content: word } }] }

scenarios:
  a call costs the tokens that its response reports:
    - send: *chat
      origin: { json: { usage: { prompt_tokens: 7, completion_tokens: 5, total_tokens: 12 } } }
      expect: { headers: { X-Quota-Remaining: 999950, X-RateLimit-Remaining-Tokens: 89950 } }
    - usage: { account: free, limit: monthly, used: 12 }

  a stream costs the last usage that its events report:
    - send: *chat
      origin: { events: [*word, { usage: { prompt_tokens: 7, completion_tokens: 1 } }, "[DONE]"] }
    - usage: { account: free, limit: monthly, used: 8 }
    - send: POST /v1/messages
      origin:
        events:
          - { type: message_start, message: { usage: { input_tokens: 20, output_tokens: 1 } } }
          - { type: message_delta, usage: { output_tokens: 30 } }
    - usage: { account: free, limit: monthly, used: 58 }

  a stream with no usage, or whose caller hangs up, is estimated:
    - { send: *chat, origin: { events: [*word, *word, *word, "[DONE]"] } }
    - usage: { account: free, limit: monthly, used: 14 }
    - { send: *chat, origin: { events: [*word, *word], breaks_off: true } }
    - usage: { account: free, limit: monthly, used: 26 }

  an error costs no tokens:
    - { send: *chat, origin: 400, expect: 400 }
    - usage: { account: free, limit: monthly, used: 0 }

  each model takes 60 requests a minute:
    - { send: *chat, times: 60, expect: 200 }
    - { send: *chat, expect: { status: 429, refused_by: requests, json: { error: { type: rate_limit_error } } } }
    - { send: *chat, json: { model: parrot-large }, expect: 200 }
    - wait: 1min
    - { send: *chat, expect: 200 }

  a stream in flight holds its reservation, and gives back what it did not use:
    - send: *chat
      body: *large
      hold: first
      origin: { events: [{ usage: { prompt_tokens: 10, completion_tokens: 90 } }] }
    - { send: *chat, body: *large, expect: { status: 429, refused_by: tokens } }
    - release: first
    - { send: *chat, body: *large, expect: 200 }

  the free plan stops at its allowance until the month ends:
    - { send: *chat, origin: *million }
    - at: 2027-01-31 23:59:59
    - { send: *chat, expect: { status: 402, json: { error: { type: insufficient_quota } } } }
    - wait: 1s
    - { send: *chat, expect: 200 }

  the pro plan pays for overage, up to its cap:
    - { send: *chat, key: sample-pro, origin: *million, times: 15, every: 1min }
    - usage: { account: pro, limit: monthly, used: 15M, owed: 10.00 USD }
    - wait: 1min
    - { send: *chat, key: sample-pro, origin: *million, times: 5, every: 1min }
    - usage: { account: pro, limit: monthly, used: 20M, owed: 20.00 USD }
    - { send: *chat, key: sample-pro, expect: { status: 402, refused_by: monthly } }
