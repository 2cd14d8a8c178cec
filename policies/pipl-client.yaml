# The other side of the pipl model: a sidecar beside one of Pipl's customers. It queues outgoing
# calls, by priority, so that Pipl never refuses them. All calls for the account must go through it.
version: 1
listen: 127.0.0.1:8081
origin: http://127.0.0.1:8080     # the pipl model; Pipl itself is https://api.pipl.com
store: memory                     # nothing here is counted for more than a moment

# Pipl's own key passes through untouched. This second one is optional, and only decides a call's
# place in the queue: by its plan's priority, and then in turns among accounts.
auth:
  from: [header.X-Queue-Key]
  keys: keys/pipl-client.yaml
  public: [/*]

# Calls that leave a second apart can arrive less than a second apart, so each window is 250 ms
# longer than Pipl's. That is how much the network's delay may vary, at a cost of a fifth of the rate.
limits:
  live:
    per: global
    when: { param.live_feeds: { ne: false } }
    rate: 10/1250ms
    action: delay
    max_wait: 2min

  total:
    per: global
    rate: 20/1250ms
    action: delay
    max_wait: 2min

plans:
  normal: {}
  priority: { priority: 10 }
  trial: { priority: -10 }

headers: { style: none }          # callers see Pipl's X-QPS headers
