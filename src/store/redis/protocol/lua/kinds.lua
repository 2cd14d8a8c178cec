-- Each kind of counter, as in limit/counter.rs. A kind has:
--   open(c)             loads the counter, gives back what time has released, and sets `c.used`
--   add(c, amount, at)  charges it, whether or not the amount fits
--   refund(c, amount)   takes back part of the charge made at `c.at`
--   clear(c)            sets what was used to zero
--   state(c)            four numbers, from which reply.rs works out the counter's state

local function nothing() end

local Sliding = { open = open_log, add = add_to_log, refund = refund_log, clear = clear_log }

function Sliding.state(c)
  local level, waits_for = c.limit - c.held - c.next_cost, 0
  if c.next_cost > 0 and level >= 0 and c.used > level then
    waits_for = last_to_leave(c, level)
  end
  return c.used, c.oldest or 0, c.newest or 0, waits_for
end

-- A fixed window and a bucket are each a string: since when, how much, and their expiry.
local function load_total(c, unused_since)
  local stored = call('GET', c.key)
  if stored then
    c.since, c.spent, c.expires = unpack('<ddd', stored)
  end
  if not stored or c.expires <= now then
    c.since, c.spent, c.expires = unused_since, 0, nil
  end
end

local function save_total(c, expires)
  c.expires = expires
  call('SET', c.key, pack('<ddd', c.since, c.spent, expires), 'PX', ttl(expires - now))
end

local Fixed = {}

local function window_end(c)
  return c.since - fmod(c.since, c.window) + c.window
end

local function set_fixed(c, used)
  c.used, c.spent = used, used
  save_total(c, window_end(c))
end

function Fixed.open(c)
  local start = now - fmod(now, c.window)
  load_total(c, start)
  if start > c.since then
    c.since, c.spent = start, 0
    save_total(c, c.expires)
  end
  c.used = c.spent
end

function Fixed.add(c, amount, at)
  -- A lease that ran out in an earlier window owes this one nothing.
  if at == now or at >= c.since then
    c.at = max(at, c.since)
    set_fixed(c, min(c.used + amount, MOST))
  end
end

function Fixed.refund(c, amount)
  if c.expires then
    set_fixed(c, c.at >= c.since and max(c.used - amount, 0) or c.used)
  end
end

function Fixed.clear(c)
  c.since = now - fmod(now, c.window)
  set_fixed(c, 0)
end

function Fixed.state(c)
  return c.spent, c.since, 0, 0
end

local function divide(a, b)
  local rest = fmod(a, b)
  return (a - rest) / b, rest
end

-- floor(units * elapsed / window), exact whenever the result is below 2^53. The product may be far
-- above that, so it is built up a bit of `elapsed` at a time and reduced as it grows.
local function refill(c, elapsed)
  elapsed = max(elapsed, 0)
  if c.units * elapsed < EXACT then
    return (divide(c.units * elapsed, c.window))
  end
  local sum, sum_rest = 0, 0
  local term, term_rest = divide(c.units, c.window)
  while elapsed > 0 do
    local bit, carry
    elapsed, bit = divide(elapsed, 2)
    if bit == 1 then
      carry, sum_rest = divide(sum_rest + term_rest, c.window)
      sum = sum + term + carry
    end
    carry, term_rest = divide(term_rest * 2, c.window)
    term = term * 2 + carry
  end
  return sum
end

-- Returns whether `since` changed.
local function advance_bucket(c)
  local since = c.since
  c.used = max(c.spent - refill(c, now - since), 0)
  if c.used == 0 then
    c.since, c.spent = max(now, since), 0
  elseif now - since >= c.window then
    local windows = divide(now - since, c.window)
    c.since, c.spent = since + windows * c.window, c.spent - windows * c.units
  end
  return c.since ~= since
end

local function save_bucket(c)
  local span = c.units > 0 and floor(c.spent / c.units * c.window) or EXACT
  -- The division is off by a microsecond or two at most, and must not end up short.
  if span < 2 ^ 50 and c.spent < EXACT then
    span = max(span - 1, 0)
    while refill(c, span) < c.spent do
      span = span + 1
    end
  end
  save_total(c, c.since + span)
end

local Bucket = { state = Fixed.state }

function Bucket.open(c)
  load_total(c, now)
  if advance_bucket(c) and c.expires then
    save_total(c, c.expires)
  end
end

function Bucket.add(c, amount)
  c.spent, c.used = min(c.spent + amount, MOST), c.used + amount
  save_bucket(c)
end

function Bucket.refund(c, amount)
  if c.expires then
    local most = max(c.limit - refill(c, now - c.at), 0)
    c.spent = max(c.spent - min(amount, most), 0)
    advance_bucket(c)
    save_bucket(c)
  end
end

function Bucket.clear(c)
  call('DEL', c.key)
  c.since, c.spent, c.used = now, 0, 0
end

-- Requests in flight are only holds. Their nodes renew them in real time.
local Concurrent = { open = nothing, clear = nothing }

function Concurrent.add(c, amount)
  if put_hold(c, amount, real, c.span) then
    c.held = c.held + amount
  end
end

function Concurrent.refund(c, amount)
  if drop_hold(c, hold_name(c, amount)) then
    c.held = c.held - amount
  end
end

function Concurrent.state()
  return 0, 0, 0, 0
end

-- A ban is a log of strikes. It has no holds, and keeps the end of the ban in that key instead.
local Ban = {}

function Ban.open(c)
  open_log(c)
  c.banned_until = tonumber(call('GET', c.holds)) or 0
end

function Ban.impose(c, ends)
  clear_log(c)
  if ends > max(c.banned_until, now) then
    c.banned_until = ends
    call('SET', c.holds, digits(ends), 'PX', ttl(ends - now))
  end
end

function Ban.add(c, strikes, at)
  add_to_log(c, strikes, at)
  if c.used >= c.units then
    Ban.impose(c, at + c.span)
  end
end

Ban.refund = refund_log

function Ban.clear(c)
  clear_log(c)
  call('DEL', c.holds)
  c.banned_until = 0
end

function Ban.state(c)
  return c.used, 0, c.newest or 0, c.banned_until
end
