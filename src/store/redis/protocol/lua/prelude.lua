-- What every script starts with: the time, and how long a key lives.
-- Times are microseconds and amounts are millionths. Both are whole numbers held in doubles.

local unpack_list = unpack
local call, pack, unpack = redis.call, struct.pack, struct.unpack
local floor, fmod, min, max = math.floor, math.fmod, math.min, math.max

local time = call('TIME')
local real = time[1] * 1e6 + time[2]
-- A node on an injected clock sends its time. Keys still expire in real time, so their TTLs are padded.
local now, grace = real, 1e3
if ARGV[1] ~= '' then
  now, grace = tonumber(ARGV[1]), 36e5
end

local TEN_YEARS_MS = 315576e6

local function digits(number)
  return string.format('%d', number)
end

-- The TTL, in milliseconds, of a key that is needed for this much longer.
local function ttl(span)
  return digits(min(max(span, 0) / 1e3 + grace, TEN_YEARS_MS))
end

local function keep_at_least(key, span)
  local wanted = ttl(span)
  if call('PTTL', key) < tonumber(wanted) then
    call('PEXPIRE', key, wanted)
  end
end
