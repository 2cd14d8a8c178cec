-- The usual request, at a fraction of the general cost: checks of sliding windows and quotas that
-- all fit, with no lease involved and no change of terms. It reads all its counters before it writes
-- any, so whatever is unusual can still be left to steps.lua. Both must store and reply the same.

-- The TTL of a key has a second to spare, so it is extended only when its expiry passes one of these.
local TTL_STEP = 5e5

-- A call repeats a few steps many times, so each is parsed once. False if it is not a usual one.
local usual_steps = setmetatable({}, {
  __index = function(known, numbers)
    local action, kind, _, _, parts, ends, _, limit_high, limit_low, amount_high, amount_low,
      _, _, units, window, _, keep, _, lease = unpack(STEP_FORMAT, numbers)
    local amount = amount_high * BASE + amount_low
    known[numbers] = action == CHECK and lease == 0 and amount > 0
      and (kind == SLIDING or kind == QUOTA) and (parts == 0 or parts == HAS_BILL)
      and {
        is_log = kind == SLIDING, is_billed = parts == HAS_BILL, is_last = ends > 0,
        amount = amount, limit = min(limit_high * BASE + limit_low, EXACT - 1), keep = digits(keep),
        window = window, is_coarse = units > SLOTS * 1e6, slot_start = slot_start(now, max(window, 1)),
      }
    return known[numbers]
  end,
})

-- Fills `c` with the log as it will be once charged. Returns whether the step is a usual one.
local function read_usual_log(c, step, key)
  local stored, window = call('LINDEX', key, '-1'), step.window
  local newest, last, used, oldest, expires
  if stored then
    newest, last, used, oldest, expires = unpack('<ddddd', stored)
    if expires ~= newest + window or newest > now or used >= EXACT then
      return false
    end
  end
  if not stored or expires <= now then
    c.used, c.last, c.oldest, c.merges, c.expires = step.amount, step.amount, now, false, 0
    c.expired = stored and -1 or 0
    return step.amount <= step.limit and not copy_marker(key)
  end
  local expired = 0
  if oldest + window <= now then
    local released
    expired, released, oldest = find_expired(key, now - window)
    used = used - released
  end
  local merges = newest == now
    or newest >= step.slot_start and (step.is_coarse or call('LLEN', key) - expired >= SLOTS)
  c.used, c.last = used + step.amount, merges and last + step.amount or step.amount
  c.oldest = merges and oldest == newest and now or oldest
  c.merges, c.expires, c.expired = merges, expires, expired
  return c.used <= step.limit
end

local function write_usual_log(c, step, key)
  if c.expired < 0 then
    call('DEL', key)
  elseif c.expired > 0 then
    call('LTRIM', key, digits(c.expired), '-1')
  end
  local expires = now + step.window
  local entry = pack('<ddddd', now, c.last, c.used, c.oldest, expires)
  if c.merges then
    call('LSET', key, '-1', entry)
  else
    call('RPUSH', key, entry)
  end
  if c.expires < expires - expires % TTL_STEP then
    call('PEXPIRE', key, ttl(step.window))
  end
  return pack(RESULT_FORMAT, FITS + ADMITTED, step.amount, now, 0, 0, c.used, c.oldest, now, 0)
end

local function read_usual_quota(c, step, key, arg)
  local stored = fetch_quota(key)
  if stored[4] ~= step.keep or stored[6] and stored[6] ~= '' then
    return false
  elseif step.is_billed and (stored[5] ~= ARGV[arg + 2] or stored[3] ~= ARGV[arg + 4]) then
    return false
  end
  c.used, c.credit = (stored[1] or 0) + step.amount, stored[2]
  return c.used <= step.limit
end

local function write_usual_quota(c, step, key)
  call('HSET', key, 'used', digits(c.used))
  local low = fmod(c.used, BASE)
  return pack(RESULT_FORMAT, FITS + ADMITTED, step.amount, now, 0, 0, (c.used - low) / BASE, low, split(c.credit))
end

-- One for each position in a request, reused by all the requests of a call.
local usual_counters, usual_holds = {}, {}

-- One EXISTS is cheaper than a ZSCORE for each counter, but an ACL user need not have it.
local has_exists = redis.acl_check_cmd and redis.acl_check_cmd('EXISTS', KEYS[1])

local function has_holds(count)
  if has_exists then
    return call('EXISTS', unpack_list(usual_holds, 1, count)) > 0
  end
  for n = 1, count do
    if call('ZSCORE', usual_holds[n], 'total') then
      return true
    end
  end
end

-- Reads the group that starts at these positions in KEYS and ARGV. If it is a usual one, returns
-- its number of steps and where the next group starts.
local function read_usual_group(key, arg)
  local count = 0
  repeat
    local step = usual_steps[ARGV[arg]]
    if not step then
      return nil
    end
    count = count + 1
    local c = usual_counters[count] or {}
    usual_counters[count], c.step, c.key = c, step, KEYS[key]
    usual_holds[count] = KEYS[key + 1]
    if not (step.is_log and read_usual_log or read_usual_quota)(c, step, c.key, arg) then
      return nil
    end
    key, arg = key + (step.is_billed and 3 or 2), arg + (step.is_billed and 5 or 2)
  until step.is_last
  return not has_holds(count) and count, key, arg
end

local function write_usual_group(count, reply)
  local before = #reply
  for n = 1, count do
    local c = usual_counters[n]
    reply[before + n] = (c.step.is_log and write_usual_log or write_usual_quota)(c, c.step, c.key)
  end
end
