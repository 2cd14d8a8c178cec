-- Runs any group of steps. The checks of a group are decided together.

local KINDS = { Sliding, Fixed, Bucket, Quota, Concurrent, Ban, FromFirst }
local ENFORCE, SHADOW = 1, 2
-- A lease takes at most this share of what is left, and must cover this many requests.
local LEASE_SHARE, LEASE_REQUESTS = 1 / 16, 8

local next_key, next_arg

local function read_step()
  local action, kind, mode, count_refused, parts, ends, group, limit_high, limit_low,
    amount_high, amount_low, back_high, back_low, units, window, span, keep, at, lease =
    unpack(STEP_FORMAT, ARGV[next_arg])
  local c = {
    key = KEYS[next_key], holds = KEYS[next_key + 1], hold = ARGV[next_arg + 1],
    action = action, kind = KINDS[kind], mode = mode, count_refused = count_refused == 1,
    group = group, units = units, window = window, span = span, keep = keep, at = at, lease = lease,
    limit_high = limit_high, limit_low = limit_low, limit = limit_high * BASE + limit_low,
    amount_high = amount_high, amount_low = amount_low, amount = amount_high * BASE + amount_low,
    back_high = back_high, back_low = back_low, back = back_high * BASE + back_low,
    used = 0, held = 0, next_cost = 0, granted = 0, fits = false, taken = -1,
  }
  next_key, next_arg = next_key + 2, next_arg + 2
  local billed = parts % HAS_TOKEN
  if billed >= HAS_CHARGE then
    c.latest, c.details, next_arg = ARGV[next_arg], ARGV[next_arg + 1], next_arg + 2
  end
  if billed == HAS_BILL then
    c.index, c.bill, next_key, next_arg = KEYS[next_key], ARGV[next_arg], next_key + 1, next_arg + 1
  end
  if parts >= HAS_TOKEN then
    c.token, next_key = KEYS[next_key], next_key + 1
  end
  return c, ends
end

local function open(c)
  -- These steps carry the rule of an earlier request, which must not undo a change of terms.
  c.has_old_rule = c.action == SETTLE or c.action >= RELEASE
  select_window(c)
  c.kind.open(c)
  if c.kind == Ban then
    c.fits = c.banned_until <= now
    return
  end
  c.held = sum_holds(c, c.kind == Concurrent and real or now)
  if c.kind == Quota then
    c.fits = Quota.fits(c)
  else
    c.fits = c.amount == 0 or c.amount <= c.limit - c.used - c.held
  end
end

local function charge(c)
  local amount = c.amount
  if c.kind == Bucket then
    amount = min(amount, max(c.limit - c.used, 0))
  elseif c.kind == Ban then
    amount = 1e6
  end
  c.at, c.taken = now, amount
  c.kind.add(c, amount, now)
end

-- A node can use a lease only if it has one for every check, so it gets all it asks for or none.
local function grant_leases(checks)
  local amounts = {}
  for n, c in ipairs(checks) do
    if c.lease > 0 then
      local room = c.kind == Quota and Quota.room(c, 0, 0) or c.limit - c.used - c.held
      amounts[n] = floor(min(c.lease, room * LEASE_SHARE) / 1e6) * 1e6
      if amounts[n] < LEASE_REQUESTS * max(c.amount, 1e6) then
        return
      end
    end
  end
  for n, amount in pairs(amounts) do
    local c = checks[n]
    -- What a dead node leased is held for as long as it could count, had the node spent it.
    local span = c.kind == Fixed and window_end(c) - now or c.kind == Quota and c.keep - now
    put_lease(c, amount, span or c.span)
    c.granted = amount
  end
end

-- The rules of `Batch::admits`, `Check::exceeds_largest_count` and `Batch::charges`.
local function decide(checks, will_retry)
  local admitted, banned, unfit_groups = true, false, {}
  for _, c in ipairs(checks) do
    if not c.fits then
      unfit_groups[c.group] = true
      admitted = admitted and c.mode ~= ENFORCE and not Quota.exceeds_largest_count(c)
      banned = banned or c.kind == Ban
    end
  end
  for _, c in ipairs(checks) do
    local charged
    if admitted then
      local wanted = c.mode ~= SHADOW or c.count_refused or not unfit_groups[c.group]
      charged = wanted and c.kind ~= Ban and c.amount > 0
    elseif will_retry or banned then
      charged = false
    elseif c.kind == Ban then
      charged = unfit_groups[c.group]
    else
      charged = c.count_refused and c.amount > 0
    end
    if charged then
      charge(c)
    end
    if not admitted then
      c.next_cost = c.amount
    end
  end
  if admitted then
    grant_leases(checks)
  end
  return admitted
end

-- A credit or a reset. Its text says whether its token was used before, and what the counter held.
local function adjust(c)
  local before = c.token and call('GET', c.token)
  if before and tonumber(string.match(before, '%d+$')) > now then
    c.text = '1 ' .. before
    return
  end
  if c.kind == Quota then
    before = joined(c.used_high, c.used_low) .. ' ' .. joined(Quota.allowed(c))
  else
    local used = c.kind == Concurrent and c.held or c.kind == Ban and not c.fits and c.limit or c.used
    before = digits(used) .. ' ' .. digits(c.limit)
  end
  if c.action == RESET then
    c.kind.clear(c)
  elseif c.bill then
    Quota.credit(c)
  end
  c.text = '0 ' .. before
  if c.token then
    call('SET', c.token, before .. ' ' .. digits(now + TOKEN_TTL * 1e3), 'PX', TOKEN_TTL)
  end
end

local function perform(c)
  if c.action == SETTLE and c.kind == Quota then
    Quota.settle(c)
  elseif c.action == RELEASE and c.kind == Quota and c.amount > 0 then
    Quota.release(c)
  elseif c.action == SETTLE then
    if c.back > 0 then
      c.kind.refund(c, c.back)
    end
    if c.amount > 0 then
      c.kind.add(c, c.amount, now)
    end
  elseif c.action == RELEASE or c.action == RENEW or c.action == REPAY then
    if c.amount > 0 then
      c.kind.add(c, c.amount, min(c.at, now))
    elseif c.kind == Ban then
      Ban.impose(c, c.at)
    end
  elseif c.action == CREDIT or c.action == RESET then
    adjust(c)
  else
    if c.action == CHARGE then
      charge(c)
    end
    c.next_cost = c.amount
  end
end

-- Appends each step's result to `reply`.
local function run_group(steps, will_retry, reply)
  local checks = {}
  for _, c in ipairs(steps) do
    -- A release ends a lease of `back` units, of which `amount` were spent, the last by `at`.
    if c.action == RELEASE then
      drop_hold(c, hold_name(c, c.back))
    end
    open(c)
    if c.action == CHECK then
      checks[#checks + 1] = c
    else
      perform(c)
    end
  end
  local admitted = decide(checks, will_retry) and ADMITTED or 0
  for _, c in ipairs(steps) do
    local text = c.text or c.kind == Quota and Quota.ledger(c)
    local flags = admitted + (c.fits and FITS or 0) + (text and HAS_TEXT or 0)
    local result = pack(RESULT_FORMAT, flags, c.taken, c.at, c.held, c.granted, c.kind.state(c))
    reply[#reply + 1] = text and result .. pack('<d', #text) .. text or result
  end
end

-- A value that headgate did not write fails only its own group. Any other error fails the call.
local function try_group(steps, will_retry, reply)
  local before = #reply
  local ok, failure = pcall(run_group, steps, will_retry, reply)
  if ok then
    return
  end
  local text = type(failure) == 'table' and failure.err or failure
  local is_foreign = string.find(text, 'WRONGTYPE') or string.find(text, 'bad argument')
    or string.find(text, 'attempt to')
  if not is_foreign then
    error(failure, 0)
  end
  for n = 1, #steps do
    reply[before + n] = pack(RESULT_FORMAT, FAILED, -1, 0, 0, 0, 0, 0, 0, 0)
  end
end

-- Runs the group that starts at these positions in KEYS and ARGV, and returns where the next starts.
local function run_any_group(key, arg, reply)
  next_key, next_arg = key, arg
  local steps, ends = {}, 0
  while ends == 0 do
    steps[#steps + 1], ends = read_step()
  end
  try_group(steps, ends == WILL_RETRY_END, reply)
  return next_key, next_arg
end
