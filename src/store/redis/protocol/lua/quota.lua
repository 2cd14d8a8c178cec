-- A quota: a hash of `used`, `credit`, `bill` and `keep`. Its amounts go up to 9e18, far past what
-- a double holds exactly, so each is a decimal string in Redis and two parts here: high * 1e9 + low.
-- A billed quota is also listed in an index, which is how usage is found without a scan.

local BASE, MOST_HIGH = 1e9, 9e9

local function split(text)
  if not text then
    return 0, 0
  end
  return tonumber(string.sub(text, 1, -10)) or 0, tonumber(string.sub(text, -9))
end

local function joined(high, low)
  return high > 0 and string.format('%d%09d', high, low) or digits(low)
end

-- Carries, and stops at zero and at the largest amount.
local function tidy(high, low)
  local carry = floor(low / BASE)
  high, low = high + carry, low - carry * BASE
  if high < 0 then
    return 0, 0
  elseif high >= MOST_HIGH then
    return MOST_HIGH, 0
  end
  return high, low
end

local Quota = {}

function Quota.open(c)
  local stored = call('HMGET', c.key, 'used', 'credit', 'bill', 'keep')
  c.used_high, c.used_low = split(stored[1])
  c.credit_high, c.credit_low = split(stored[2])
  c.stored_bill, c.kept = stored[3], tonumber(stored[4])
end

-- What is left once `high, low` is taken too. Its sign is exact, and so is any value below 2^53.
function Quota.room(c, high, low)
  local most_high, most_low = tidy(c.limit_high + c.credit_high, c.limit_low + c.credit_low)
  return (most_high - c.used_high - high) * BASE + (most_low - c.used_low - low) - c.held
end

local function save_quota(c, field, high, low)
  call('HSET', c.key, field, joined(high, low))
  if c.bill and c.bill ~= c.stored_bill then
    c.stored_bill = c.bill
    call('HSET', c.key, 'bill', c.bill)
    call('ZREMRANGEBYSCORE', c.index, '-inf', digits(now))
    call('ZADD', c.index, digits(c.keep), c.entry)
    keep_at_least(c.index, c.keep - now)
  end
  if not c.kept or c.keep > c.kept then
    c.kept = c.keep
    call('HSET', c.key, 'keep', digits(c.keep))
    call('PEXPIRE', c.key, ttl(c.keep - now))
  end
end

local function set_used(c, high, low)
  c.used_high, c.used_low = tidy(high, low)
  save_quota(c, 'used', c.used_high, c.used_low)
end

function Quota.add(c)
  set_used(c, c.used_high + c.amount_high, c.used_low + c.amount_low)
end

function Quota.refund(c)
  if c.kept then
    set_used(c, c.used_high - c.back_high, c.used_low - c.back_low)
  end
end

function Quota.clear(c)
  set_used(c, 0, 0)
end

function Quota.credit(c)
  c.credit_high, c.credit_low =
    tidy(c.credit_high + c.amount_high - c.back_high, c.credit_low + c.amount_low - c.back_low)
  save_quota(c, 'credit', c.credit_high, c.credit_low)
end

function Quota.state(c)
  return c.used_high, c.used_low, c.credit_high, c.credit_low
end
