-- Holds: units set aside on a counter until a node releases them. A concurrency slot is a hold, and
-- so is a lease. They are a sorted set of `id:amount`, scored by when each lapses, in which the
-- member `total` has their sum as a negative score.

local function hold_name(c, amount)
  return c.hold .. ':' .. digits(amount)
end

-- Says whether the hold was there.
local function drop_hold(c, name)
  if call('ZREM', c.holds, name) == 0 then
    return false
  end
  if call('ZCARD', c.holds) <= 1 then
    call('DEL', c.holds)
  else
    call('ZINCRBY', c.holds, string.match(name, '%d+$'), 'total')
  end
  return true
end

-- Adds a hold, or renews it. Says whether it is new.
local function put_hold(c, amount, clock, span)
  local new = call('ZADD', c.holds, digits(clock + span), hold_name(c, amount)) == 1
  if new then
    call('ZINCRBY', c.holds, digits(-amount), 'total')
  end
  keep_at_least(c.holds, span)
  return new
end

local function sum_holds(c, clock)
  local total = call('ZSCORE', c.holds, 'total')
  if not total then
    return 0
  end
  local lapsed = call('ZRANGEBYSCORE', c.holds, '(0', digits(clock))
  for _, name in ipairs(lapsed) do
    drop_hold(c, name)
  end
  if #lapsed > 0 then
    total = call('ZSCORE', c.holds, 'total') or 0
  end
  return max(-total, 0)
end
