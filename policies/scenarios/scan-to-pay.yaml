version: 1
policy: ../scan-to-pay.yaml
defaults: { key: sample-acme }

anchors:
  buyer: &buyer { cardToken: card-1, msisdn: "27820000001" }
  goods: &goods { <<: *buyer, cartItems: [{ type: GOODS, amount: 9000 }] }
  airtime_1000: &airtime_1000
    <<: *buyer
    cartItems: [{ type: AIRTIME, amount: 999.9 }, { type: GOODS, amount: 50 }, { type: AIRTIME, amount: 0.1 }]
  airtime_cent: &airtime_cent { <<: *buyer, cartItems: [{ type: AIRTIME, amount: 0.01 }] }
  bundles_1000: &bundles_1000 { <<: *buyer, cartItems: [{ type: AIRTIME_BUNDLE, amount: 1000 }] }
  bundles_cent: &bundles_cent { <<: *buyer, cartItems: [{ type: AIRTIME_BUNDLE, amount: 0.01 }] }
  blocked: &blocked { status: 400, json: { status: END_TX_RATE_BLOCKED } }
  failed: &failed { status: 400, json: { status: LIMIT_FAILED } }

scenarios:
  polling a transaction twice in 5 seconds is reported, not refused:
    - { send: GET /code/queryRef/order-1, expect: { exceeded: [] } }
    - wait: 4999ms
    - { send: GET /code/queryRef/order-1, expect: { status: 200, exceeded: [polling] } }
    - { send: GET /code/queryRef/order-2, expect: { exceeded: [] } }
    - wait: 1ms
    - { send: GET /code/queryRef/order-1, expect: { exceeded: [] } }

  a sixth bulk call in flight is reported, not refused:
    - { send: POST /code/create, times: 5, hold: batch, expect: { exceeded: [] } }
    - { send: POST /code/create, expect: { status: 200, exceeded: [bulk] } }
    - release: batch
    - { send: POST /code/create, expect: { exceeded: [] } }

  emptying the merchant's bucket of 50 a second is reported, not refused:
    - { send: POST /code/create, times: 50, expect: { exceeded: [] } }
    - { send: POST /code/create, expect: { exceeded: [merchant] } }
    - { send: POST /code/create, times: 200, expect: { status: 200, exceeded: [merchant] } }
    - wait: 19ms
    - { send: POST /code/create, expect: { exceeded: [merchant] } }
    - wait: 1ms
    - { send: POST /code/create, expect: { exceeded: [] } }
    - { send: POST /code/create, expect: { exceeded: [merchant] } }

  a card makes 10 purchases in 10 minutes:
    - { send: POST /purchase, json: *goods, times: 10, expect: 200 }
    - wait: 599s
    - { send: POST /purchase, json: { msisdn: "27820000002", <<: *goods }, expect: { refused_by: card_velocity, <<: *blocked } }
    - wait: 1s
    - { send: POST /purchase, json: *goods, expect: 200 }

  a phone number makes 20 purchases in an hour, on any cards:
    - { send: POST /purchase, json: *goods, times: 10, expect: 200 }
    - { send: POST /purchase, json: { cardToken: card-2, <<: *goods }, times: 10, expect: 200 }
    - wait: 3599s
    - { send: POST /purchase, json: *goods, expect: { refused_by: msisdn_velocity, <<: *blocked } }
    - wait: 1s
    - { send: POST /purchase, json: *goods, expect: 200 }

  a merchant can have its own velocity:
    - { send: POST /purchase, key: sample-bolt, json: *goods, times: 3, expect: 200 }
    - { send: POST /purchase, key: sample-bolt, json: *goods, expect: *blocked }

  airtime stops at R1,000 a day and R2,000 a month, by the clock in Johannesburg:
    - { send: POST /purchase, json: *airtime_1000, expect: 200 }
    - at: 2027-01-01T21:59:59Z
    - { send: POST /purchase, json: *airtime_cent, expect: { refused_by: daily_airtime, <<: *failed } }
    - { send: POST /purchase, json: *bundles_1000, expect: 200 }
    - { send: POST /purchase, json: *goods, expect: 200 }
    - at: 2027-01-01T22:00:00Z
    - { send: POST /purchase, json: *airtime_1000, expect: 200 }
    - at: 2027-01-31 23:59:59
    - { send: POST /purchase, json: *airtime_cent, expect: { refused_by: monthly_airtime, <<: *failed } }
    - at: 2027-02-01
    - { send: POST /purchase, json: *airtime_1000, expect: 200 }

  bundles stop at R2,000 a day and R5,000 a month:
    - at: 2027-02-25
    - { send: POST /purchase, json: *bundles_1000, times: 2, expect: 200 }
    - { send: POST /purchase, json: *bundles_cent, expect: { refused_by: daily_bundles, <<: *failed } }
    - { send: POST /purchase, json: *bundles_cent, expect: { headers: { Retry-After: absent }, <<: *failed } }
    - at: 2027-02-26
    - { send: POST /purchase, json: *bundles_1000, times: 3, every: 12h, expect: 200 }
    - at: 2027-02-28 23:59:59
    - { send: POST /purchase, json: *bundles_cent, expect: { refused_by: monthly_bundles, <<: *failed } }
    - at: 2027-03-01
    - { send: POST /purchase, json: *bundles_1000, expect: 200 }

  a purchase that fails spends none of the basket limits:
    - { send: POST /purchase, json: *airtime_1000, origin: 409, expect: 409 }
    - { send: POST /purchase, json: *airtime_1000, expect: 200 }

  a retry with the same merchantReference spends nothing more:
    - { send: POST /purchase, json: { merchantReference: r1, <<: *airtime_1000 }, times: 5, expect: 200 }
    - { send: POST /purchase, json: { merchantReference: r2, <<: *airtime_1000 }, expect: *failed }
    - { send: POST /purchase, json: { merchantReference: r1, <<: *airtime_cent }, expect: *failed }
