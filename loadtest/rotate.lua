-- Has wrk rotate through numbered requests, and report as JSON. Arguments: the request, and how many.
-- There is no response() here: with one, wrk would parse every header and slow down.

local requests, last = {}, 0

function init(args)
  for n = 1, tonumber(args[2]) do
    requests[n] = args[1]:gsub("{n}", string.format("%08d", n - 1))
  end
end

function request()
  last = last % #requests + 1
  return requests[last]
end

function done(summary, latency)
  local errors = summary.errors
  print(string.format(
    '{"requests":%d,"refused":%d,"failed":%d,"seconds":%f,"p99":%f}',
    summary.requests,
    errors.status,
    errors.connect + errors.read + errors.write + errors.timeout,
    summary.duration / 1e6,
    latency:percentile(99) / 1e6
  ))
end
