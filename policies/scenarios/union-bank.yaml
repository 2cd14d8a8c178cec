version: 1
policy: ../union-bank.yaml
defaults: { key: sk_live_sample_acme }

# Each row of the table: its burst, then its rate, then the end of its window.
scenarios:
  register allows 3 in a second and 10 in a minute:
    - { send: &register POST /api/Auth/register, times: 3, expect: 200 }
    - wait: 999ms
    - { send: *register, expect: { status: 429, headers: { X-RateLimit-Limit: 3, Retry-After: 1 } } }
    - wait: 1ms
    - { send: *register, times: 7, every: 500ms, expect: { headers: { X-RateLimit-Remaining: 0 } } }
    - at: 2027-01-01 00:00:59
    - { send: *register, expect: { status: 429, headers: { X-RateLimit-Limit: 10, Retry-After: 1 } } }
    - wait: 1s
    - { send: *register, expect: 200 }

  verify_email allows 2 in a second and 5 in 15 minutes:
    - { send: &verify_email POST /api/Auth/verifyEmailCode, times: 2, expect: 200 }
    - wait: 999ms
    - { send: *verify_email, expect: { status: 429, headers: { X-RateLimit-Limit: 2, Retry-After: 1 } } }
    - wait: 1ms
    - { send: *verify_email, times: 3, every: 500ms, expect: { headers: { X-RateLimit-Remaining: 0 } } }
    - at: 2027-01-01 00:14:59
    - { send: *verify_email, expect: { status: 429, headers: { X-RateLimit-Limit: 5, Retry-After: 1 } } }
    - wait: 1s
    - { send: *verify_email, expect: 200 }

  open_account allows 10 in a second and 60 in a minute:
    - { send: &open_account POST /api/v1/accounts, times: 10, expect: 200 }
    - wait: 999ms
    - { send: *open_account, expect: { status: 429, headers: { X-RateLimit-Limit: 10, Retry-After: 1 } } }
    - wait: 1ms
    - { send: *open_account, times: 50, every: 100ms, expect: { headers: { X-RateLimit-Remaining: 0 } } }
    - at: 2027-01-01 00:00:59
    - { send: *open_account, expect: { status: 429, headers: { X-RateLimit-Limit: 60, Retry-After: 1 } } }
    - wait: 1s
    - { send: *open_account, expect: 200 }

  transfer allows 5 in a second and 30 in a minute:
    - { send: &transfer POST /api/v1/payments/transfer, times: 5, expect: 200 }
    - wait: 999ms
    - { send: *transfer, expect: { status: 429, headers: { X-RateLimit-Limit: 5, Retry-After: 1 } } }
    - wait: 1ms
    - { send: *transfer, times: 25, every: 200ms, expect: { headers: { X-RateLimit-Remaining: 0 } } }
    - at: 2027-01-01 00:00:59
    - { send: *transfer, expect: { status: 429, headers: { X-RateLimit-Limit: 30, Retry-After: 1 } } }
    - wait: 1s
    - { send: *transfer, expect: 200 }

  account_enquiry allows 10 in a second and 60 in a minute:
    - { send: &account_enquiry POST /api/v1/payments/account-enquiry, times: 10, expect: 200 }
    - wait: 999ms
    - { send: *account_enquiry, expect: { status: 429, headers: { X-RateLimit-Limit: 10, Retry-After: 1 } } }
    - wait: 1ms
    - { send: *account_enquiry, times: 50, every: 100ms, expect: { headers: { X-RateLimit-Remaining: 0 } } }
    - at: 2027-01-01 00:00:59
    - { send: *account_enquiry, expect: { status: 429, headers: { X-RateLimit-Limit: 60, Retry-After: 1 } } }
    - wait: 1s
    - { send: *account_enquiry, expect: 200 }

  verify_bvn allows 10 in a second and 100 in an hour:
    - { send: &verify_bvn POST /api/v1/kyc/bvn/verify, times: 10, expect: 200 }
    - wait: 999ms
    - { send: *verify_bvn, expect: { status: 429, headers: { X-RateLimit-Limit: 10, Retry-After: 1 } } }
    - wait: 1ms
    - { send: *verify_bvn, times: 90, every: 100ms, expect: { headers: { X-RateLimit-Remaining: 0 } } }
    - at: 2027-01-01 00:59:59
    - { send: *verify_bvn, expect: { status: 429, headers: { X-RateLimit-Limit: 100, Retry-After: 1 } } }
    - wait: 1s
    - { send: *verify_bvn, expect: 200 }

  verify_nin allows 10 in a second and 100 in an hour:
    - { send: &verify_nin POST /api/v1/kyc/nin/verify, times: 10, expect: 200 }
    - wait: 999ms
    - { send: *verify_nin, expect: { status: 429, headers: { X-RateLimit-Limit: 10, Retry-After: 1 } } }
    - wait: 1ms
    - { send: *verify_nin, times: 90, every: 100ms, expect: { headers: { X-RateLimit-Remaining: 0 } } }
    - at: 2027-01-01 00:59:59
    - { send: *verify_nin, expect: { status: 429, headers: { X-RateLimit-Limit: 100, Retry-After: 1 } } }
    - wait: 1s
    - { send: *verify_nin, expect: 200 }

  look_up_cac allows 20 in a second and 200 in an hour:
    - { send: &look_up_cac POST /api/v1/kyc/cac/lookup, times: 20, expect: 200 }
    - wait: 999ms
    - { send: *look_up_cac, expect: { status: 429, headers: { X-RateLimit-Limit: 20, Retry-After: 1 } } }
    - wait: 1ms
    - { send: *look_up_cac, times: 180, every: 50ms, expect: { headers: { X-RateLimit-Remaining: 0 } } }
    - at: 2027-01-01 00:59:59
    - { send: *look_up_cac, expect: { status: 429, headers: { X-RateLimit-Limit: 200, Retry-After: 1 } } }
    - wait: 1s
    - { send: *look_up_cac, expect: 200 }

  read_accounts allows 20 in a second and 120 in a minute:
    - { send: &read_accounts GET /api/v1/accounts/0123456789/balance, times: 20, expect: 200 }
    - wait: 999ms
    - { send: *read_accounts, expect: { status: 429, headers: { X-RateLimit-Limit: 20, Retry-After: 1 } } }
    - wait: 1ms
    - { send: *read_accounts, times: 100, every: 50ms, expect: { headers: { X-RateLimit-Remaining: 0 } } }
    - at: 2027-01-01 00:00:59
    - { send: *read_accounts, expect: { status: 429, headers: { X-RateLimit-Limit: 120, Retry-After: 1 } } }
    - wait: 1s
    - { send: *read_accounts, expect: 200 }

  signing up needs no key, and is limited by address:
    - { send: *register, key: none, times: 3, expect: { status: 200, headers: { X-Quota-Remaining: absent } } }
    - { send: *register, key: sk_live_sample_reports, expect: 429 }
    - { send: *register, key: none, from: 192.0.2.2, expect: 200 }

  each key has its own rates, and the account's quota:
    - { send: *transfer, times: 5, expect: 200 }
    - send: *transfer
      key: sk_live_sample_reports
      expect:
        status: 200
        headers:
          X-RateLimit-Remaining: 29
          X-RateLimit-Reset: 1798758060
          X-Quota-Remaining: 9994
          X-Quota-Reset: "2027-02-01T00:00:00+01:00"
          Retry-After: absent

  a spent quota gets 402 until the month ends in Lagos:
    - { send: *read_accounts, times: 10000, every: 500ms, expect: { headers: { X-Quota-Remaining: 0 } } }
    - at: 2027-01-31T22:59:59Z
    - send: *transfer
      expect:
        status: 402
        headers: { X-Quota-Remaining: 0, X-Quota-Reset: "2027-02-01T00:00:00+01:00", Retry-After: absent }
    - at: 2027-01-31T23:00:00Z
    - { send: *transfer, expect: { status: 200, headers: { X-Quota-Reset: "2027-03-01T00:00:00+01:00" } } }

  production takes only live keys, under its own scheme:
    - { send: *transfer, key: sk_test_sample_sandbox, expect: { status: 403, json: { cause: key_type } } }
    - { send: *transfer, key: none, headers: { Authorization: Bearer sk_live_sample_acme }, expect: 401 }
    - { send: *transfer, key: none, headers: { Authorization: ApiKey sk_live_sample_acme }, expect: 200 }

  a partner's keys work only from its allowed addresses:
    - { send: *transfer, key: sk_live_sample_bolt, from: 198.51.100.7, expect: 200 }
    - send: *transfer
      key: sk_live_sample_bolt
      from: 203.0.113.7
      expect: { status: 403, json: { cause: ip_not_allowed } }
