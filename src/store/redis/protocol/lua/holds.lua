-- Holds: units set aside on a counter until a node releases them. A concurrency slot is a hold, and
-- so is a lease. They are a sorted set of `id:amount`, scored by when each expires, in which the
-- member `total` has their sum as a negative score. So do `run` and `granted`, which say in which
-- life of the server, and when, the latest lease was granted.

local function hold_name(c, amount)
  return c.hold .. ':' .. digits(amount)
end

-- Returns whether the hold was there.
local function drop_hold(c, name)
  if call('ZREM', c.holds, name) == 0 then
    return false
  end
  if call('ZCARD', c.holds) <= 1
    or tonumber(call('ZINCRBY', c.holds, string.match(name, '%d+$'), 'total')) >= 0 then
    call('DEL', c.holds)
  end
  return true
end

-- Adds a hold, or renews it. Returns whether it is new.
local function put_hold(c, amount, clock, span)
  local new = call('ZADD', c.holds, digits(clock + span), hold_name(c, amount)) == 1
  if new then
    call('ZINCRBY', c.holds, digits(-amount), 'total')
  end
  keep_at_least(c.holds, span)
  return new
end

local function put_lease(c, amount, span)
  put_hold(c, amount, now, span)
  call('ZADD', c.holds, digits(-run), 'run', digits(-real), 'granted')
end

-- Leases that a restart restored from a snapshot were probably released since, and no node would
-- release them again. One that is still live ends with its node's connection.
local function has_restored_leases(c)
  local granted = restored_by > 0 and call('ZSCORE', c.holds, 'granted')
  return granted and -granted < restored_by and -call('ZSCORE', c.holds, 'run') ~= run
end

local function sum_holds(c, clock)
  local total = call('ZSCORE', c.holds, 'total')
  if not total then
    return 0
  elseif has_restored_leases(c) then
    call('DEL', c.holds)
    return 0
  end
  local expired = call('ZRANGEBYSCORE', c.holds, '(0', digits(clock))
  for _, name in ipairs(expired) do
    drop_hold(c, name)
  end
  if #expired > 0 then
    total = call('ZSCORE', c.holds, 'total') or 0
  end
  return max(-total, 0)
end
