version: 1
policy: ../pipl-client.yaml
defaults:
  form: { key: any-pipl-key, email: one@example.com }

anchors:
  not_live: &not_live { key: any-pipl-key, email: one@example.com, live_feeds: false }

scenarios:
  the eleventh live call waits out the window and its margin:
    - { send: POST /search/v5/, times: 10, expect: { waited: 0 } }
    - { send: POST /search/v5/, expect: { status: 200, waited: 1250ms } }
    - { send: POST /search/v5/, times: 9, expect: { waited: 0 } }

  without live feeds it is the twenty-first that waits:
    - { send: POST /search/v5/, form: *not_live, times: 20, expect: { waited: 0 } }
    - wait: 1s
    - { send: POST /search/v5/, form: *not_live, expect: { status: 200, waited: 250ms } }

  live calls take their share of the total:
    - { send: POST /search/v5/, times: 10 }
    - { send: POST /search/v5/, form: *not_live, times: 10, expect: { waited: 0 } }
    - { send: POST /search/v5/, form: *not_live, expect: { waited: 1250ms } }

  a backlog is never refused:
    - { send: POST /search/v5/, times: 200, expect: 200 }

  a queue key gives a call its plan, and all plans share the one limit:
    - { send: POST /search/v5/, key: sample-trial, times: 10, expect: { forwarded: { X-Headgate-Plan: trial } } }
    - send: POST /search/v5/
      key: sample-priority
      expect: { waited: 1250ms, forwarded: { X-Headgate-Plan: priority } }
