version: 1
policy: ../fetchin.yaml
defaults: { key: sample-trial }

anchors:
  profile: &profile GET /api/v1/profile?profileUrlOrUrn=sample
  posts: &posts GET /api/v1/posts?profileUrlOrUrn=sample

scenarios:
  twenty pass in any one second, across all routes:
    - send: *profile
      times: 13
      expect:
        status: 200
        headers: { X-RateLimit-Limit: 20, X-RateLimit-Remaining: 7, X-RateLimit-Reset: 1798761601 }
    - wait: 500ms
    - { send: *profile, times: 7, expect: 200 }
    - wait: 499ms
    - send: *posts
      expect:
        status: 429
        headers: { X-RateLimit-Remaining: 0, Retry-After: 1 }
        json: { error: Rate limit exceeded. Try again later. }
    - wait: 1ms
    - { send: *posts, times: 13, expect: 200 }
    - { send: *posts, expect: 429 }

  each key has its own rate, and the account's credits:
    - { send: *profile, times: 20, expect: 200 }
    - { send: *profile, key: sample-trial-second, times: 20, expect: 200 }
    - usage: { account: acme, limit: monthly, used: 40 }

  errors and refused calls spend credits:
    - { send: *profile, times: 10, origin: 400, expect: 400 }
    - { send: *profile, times: 10, origin: 500, expect: 500 }
    - { send: *profile, times: 5, expect: { refused_by: per_second } }
    - usage: { account: acme, limit: monthly, used: 25 }

  1,000 credits renew on the signup's anniversary, and do not carry over:
    - at: 2027-01-31
    - { send: *profile, times: 1000, every: 50ms, expect: 200 }
    - at: 2027-02-27 23:59:59
    - send: *profile
      expect:
        status: 429
        headers: { X-RateLimit-Limit: 20 }
        json: { error: Quota exceeded. Upgrade your plan or wait for renewal. }
    - at: 2027-02-28
    - { send: *profile, expect: { status: 200, headers: { X-Quota-Reset: "2027-03-31T00:00:00Z" } } }
    - at: 2027-03-31
    - { send: *profile, expect: { status: 200, headers: { X-Quota-Remaining: 999 } } }

  a leap year renews on 29 February:
    - at: 2028-02-28
    - { send: *profile, expect: { headers: { X-Quota-Reset: "2028-02-29T00:00:00Z" } } }

  enterprise has its own numbers:
    - { send: *profile, key: sample-enterprise, times: 100, expect: { headers: { X-Quota-Limit: 50000 } } }
    - { send: *profile, key: sample-enterprise, expect: { status: 429, headers: { X-RateLimit-Limit: 100 } } }
