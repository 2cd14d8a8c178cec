version: 1
policy: ../pipl.yaml
defaults:
  key: sample-acme-social
  form: { email: one@example.com }

anchors:
  not_live: &not_live { email: one@example.com, live_feeds: false }
  no_match: &no_match { headers: { X-Match-Cost: 0 } }
  match: &match { headers: { X-Match-Cost: 1 } }

scenarios:
  ten live calls pass in any one second:
    - send: POST /search/v5/
      times: 10
      expect:
        status: 200
        headers: { X-QPS-Live-Allotted: 10, X-QPS-Live-Current: 10, X-QPS-Allotted: 20, X-QPS-Current: 10 }
    - wait: 999ms
    - send: POST /search/v5/
      expect:
        status: 403
        headers: { X-QPS-Live-Allotted: 10, X-QPS-Live-Current: 11, X-RateLimit-Limit: absent }
        json: { "@http_status_code": 403, error: Per second limit for live calls reached }
    - wait: 1ms
    - { send: POST /search/v5/, times: 9, expect: 200 }    # the refused call has the tenth place
    - { send: POST /search/v5/, expect: 403 }

  twenty calls pass in a second without live feeds:
    - send: POST /search/v5/
      form: *not_live
      times: 20
      expect: { status: 200, headers: { X-QPS-Current: 20, X-QPS-Live-Current: absent } }
    - wait: 999ms
    - send: GET /search/?email=one@example.com&live_feeds=False
      expect:
        status: 403
        headers: { X-QPS-Allotted: 20, X-QPS-Current: 21 }
        json: { "@http_status_code": 403, error: Per second limit for total calls reached }
    - wait: 1ms
    - { send: POST /search/v5/, form: *not_live, times: 19, expect: 200 }
    - { send: POST /search/v5/, form: *not_live, expect: 403 }

  live calls count toward the total, refused ones too:
    - { send: POST /search/v5/, times: 10, expect: 200 }
    - { send: POST /search/v5/, times: 9, expect: { refused_by: live } }
    - { send: POST /search/v5/, form: *not_live, expect: 200 }
    - { send: POST /search/v5/, form: *not_live, expect: { refused_by: total } }

  an account's keys share its limits, and other accounts do not:
    - { send: POST /search/v5/, times: 10, expect: 200 }
    - send: POST /search/v5/
      key: none
      form: { key: sample-acme-business, email: one@example.com }
      expect: { refused_by: live }
    - { send: POST /search/v5/, key: sample-bolt-contact, expect: 200 }

  the minute's figure follows from the second's:
    - { send: POST /search/v5/, times: 601, every: 100ms, expect: 200 }

  only matches are billed, until the month ends:
    - { send: POST /search/v5/, key: &bolt sample-bolt-contact, times: 5, origin: *no_match }
    - { send: POST /search/v5/, key: *bolt, times: 5, origin: 400 }
    - usage: { account: bolt, limit: monthly, used: 0 }
    - wait: 1s
    - send: POST /search/v5/
      key: *bolt
      times: 100
      every: 1s
      origin: *match
      expect: { status: 200, headers: { X-Match-Cost: absent } }
    - at: 2027-01-31 23:59:59
    - send: POST /search/v5/
      key: *bolt
      expect: { status: 403, refused_by: monthly, json: { "@http_status_code": 403 } }
    - at: 2027-02-01
    - { send: POST /search/v5/, key: *bolt, expect: 200 }

  an account with no terms of its own has 10,000 matches:
    - { send: POST /search/v5/, times: 10000, every: 1s, origin: *match, expect: 200 }
    - { send: POST /search/v5/, expect: { refused_by: monthly } }

  refusals count toward a ban for an hour:
    - { send: POST /search/v5/, times: 10, expect: 200 }
    - { send: POST /search/v5/, times: 4999, expect: { status: 403, body: live calls } }
    - wait: 3599s
    - { send: POST /search/v5/, times: 10, expect: 200 }
    - { send: POST /search/v5/, expect: { status: 403, body: live calls } }
    - { send: POST /search/v5/, expect: { status: 403, body: Account suspended } }

  older refusals do not:
    - { send: POST /search/v5/, times: 10, expect: 200 }
    - { send: POST /search/v5/, times: 4999, expect: 403 }
    - wait: 1h
    - { send: POST /search/v5/, times: 10, expect: 200 }
    - { send: POST /search/v5/, times: 2, expect: { status: 403, body: live calls } }

  lasting abuse earns an hour's ban:
    - { send: POST /search/v5/, form: *not_live, times: 20, expect: 200 }
    - { send: POST /search/v5/, form: *not_live, times: 4999, expect: 403 }
    - wait: 1s
    - { send: POST /search/v5/, form: *not_live, times: 20, expect: 200 }
    - { send: POST /search/v5/, form: *not_live, expect: { status: 403, body: total calls } }
    - wait: 59min
    - { send: POST /search/v5/, expect: { status: 403, body: Account suspended } }
    - wait: 1min
    - { send: POST /search/v5/, expect: 200 }

  an unknown key is refused in the client's format:
    - { send: POST /search/v5/, key: guess, expect: { status: 401, json: { "@http_status_code": 401 } } }
