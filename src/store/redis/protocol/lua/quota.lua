-- A quota: a hash. Its amounts go up to 9e18, far past what a double holds exactly, so each is a
-- decimal string in Redis and two parts here: high * 1e9 + low.
--
--   used, credit, keep  the count, the credit granted, and when the key is forgotten
--   bill                whom it is billed to, as JSON, in the very bytes that the first release writes
--   latest              `DAY END TERMS`: the date, period and terms of the latest charge
--   ledger, days        the overage on earlier terms, and the use on earlier days: see ledger.lua
--   offsets             the time zone's offsets at the period's start and end
--
-- The first release knows only the first four. A charge whose `latest` is the stored one changes
-- only `used`, so nodes of both releases count together. A billed quota is also listed in an index.
--
-- A billed step has `c.latest`. One that can start a bill also has `c.bill`, `c.index`, and
-- `c.details`: `ENTRY OFFSETS`. One that corrects a charge has `c.details`: `RUN OVERAGE`.

local MOST_HIGH = 9e9
-- How long a billed and an unbilled quota are kept after their period, and the `keep` of a lifetime.
local RETENTION, DECIDING_GRACE, FOREVER = 397 * 864e8, 6e7, 9e18

local function joined(high, low)
  return high > 0 and string.format('%d%09d', high, low) or digits(low)
end

-- Carries, and stops at zero and at the largest amount.
local function normalize(high, low)
  local carry = floor(low / BASE)
  high, low = high + carry, low - carry * BASE
  if high < 0 then
    return 0, 0
  elseif high >= MOST_HIGH then
    return MOST_HIGH, 0
  end
  return high, low
end

local function parse_latest(latest)
  local day, ends, terms = string.match(latest, '^(%S+) (%S+) (.*)$')
  return tonumber(day), ends, terms
end

-- The day and terms on record. A bill that only the first release wrote has no day and no plan,
-- and takes the step's terms if it has their quota and price.
local function stored_terms(c)
  if c.stored_latest then
    return parse_latest(c.stored_latest)
  end
  local day, ends, terms = parse_latest(c.latest)
  if not c.stored_bill then
    return day, ends, terms
  end
  local quota, price, currency = string.match(c.stored_bill, '"quota":(%d+),"price":(%w+),"currency":"?(%a+)"?}$')
  local flat = price == 'null' and quota or quota .. ' ' .. currency .. ' - -:' .. price .. 'e-6'
  local is_flat = not string.find(terms, ' ') or string.find(terms, '^%d+ %a+ %- %-:')
  return 0, ends, c.bill == c.stored_bill and is_flat and terms or flat
end

local function ledger_of(c)
  local _, _, terms = stored_terms(c)
  return load_ledger(terms, c.history, joined(c.used_high, c.used_low), joined(c.credit_high, c.credit_low))
end

local function save_history(c, history)
  if history ~= c.history then
    c.history = history
    call('HSET', c.key, 'ledger', history)
  end
end

local function read_quota(c, stored)
  c.used_high, c.used_low = split(stored[1])
  c.credit_high, c.credit_low = split(stored[2])
  c.stored_bill, c.kept, c.stored_latest, c.history = stored[3], tonumber(stored[4]), stored[5], stored[6] or ''
end

-- As `CounterId::archived`, for a key or an index entry, both of which end with the id.
local function archived(name, ends)
  return string.sub(name, 1, -29) .. string.format('%09x', ends / 1e6) .. string.sub(name, -19)
end

-- Periods with the same start have the same key. A longer period does not see the count of one that
-- has closed, and a late correction to the closed one follows it to where it was archived.
local function find_period(c)
  local ends = c.keep - (c.bill and RETENTION or DECIDING_GRACE)
  local stored_ends = c.stored_bill and tonumber(string.match(c.stored_bill, '"end":(%d+)')) or c.kept - DECIDING_GRACE
  if stored_ends < ends and stored_ends <= now then
    c.closed = { ends = stored_ends, kept = c.kept, is_billed = c.stored_bill }
    read_quota(c, {})
  elseif ends < stored_ends and ends <= now then
    local stored = fetch_quota(archived(c.key, ends))
    if stored[3] then
      c.key, c.archived_at = archived(c.key, ends), ends
      read_quota(c, stored)
    end
  end
end

-- Frees the key for a new period. The archived key has the same hash tag, and so the same slot.
local function archive(c)
  local closed = c.closed
  c.closed = nil
  if closed.is_billed then
    local key, fields = archived(c.key, closed.ends), call('HGETALL', c.key)
    for n = 1, #fields, 2 do
      call('HSET', key, fields[n], fields[n + 1])
    end
    call('PEXPIRE', key, ttl(closed.kept - now))
    local index = string.match(c.key, '^.*}') .. ':bills'
    local listed = call('ZSCAN', index, '0', 'MATCH', '*' .. string.sub(c.key, -32), 'COUNT', '1000000')[2]
    if listed[1] then
      call('ZREM', index, listed[1])
      call('ZADD', index, listed[2], archived(listed[1], closed.ends))
    end
  end
  call('DEL', c.key)
end

local Quota = {}

function Quota.open(c)
  read_quota(c, fetch_quota(c.key))
  if c.kept and (c.latest and c.latest ~= c.stored_latest or c.keep > c.kept) then
    find_period(c)
  end
  c.spent_high, c.spent_low = 0, 0
  if c.history ~= '' then
    local spent = string.match(c.history, '^%d+ %d+ (%d+)')
    if c.latest and c.latest ~= c.stored_latest then
      spent = ledger_of(c).spent_credit(select(3, parse_latest(c.latest)))
    end
    c.spent_high, c.spent_low = split(spent)
  end
end

-- The quota, with the credit that raises it.
function Quota.allowed(c)
  local high, low = normalize(c.credit_high - c.spent_high, c.credit_low - c.spent_low)
  return normalize(c.limit_high + high, c.limit_low + low)
end

-- What is left once `high, low` is taken too. Its sign is exact, and so is any value below 2^53.
function Quota.room(c, high, low)
  local most_high, most_low = Quota.allowed(c)
  return (most_high - c.used_high - high) * BASE + (most_low - c.used_low - low) - c.held
end

-- Whether a billed count cannot hold the step's amount. See `Check::exceeds_largest_count`.
function Quota.exceeds_largest_count(c)
  return c.latest and (MOST_HIGH - c.used_high - c.amount_high) * BASE - c.used_low - c.amount_low < 0
end

-- Whether the step's amount is within the quota, or else within the cap if its terms have one.
function Quota.fits(c)
  if c.amount == 0 or Quota.room(c, c.amount_high, c.amount_low) >= 0 then
    return true
  end
  local terms = c.latest and string.match(c.latest, '^%S+ %S+ (%d+ %a+ %d.*)$')
  if not terms or Quota.exceeds_largest_count(c) then
    return false
  end
  return ledger_of(c).is_within_cap(terms, joined(c.amount_high, c.amount_low), digits(c.held))
end

local function save_quota(c, field, high, low)
  call('HSET', c.key, field, joined(high, low))
  if not c.kept or c.keep > c.kept then
    c.kept = c.keep
    call('HSET', c.key, 'keep', digits(c.keep))
    if c.keep < FOREVER then
      call('PEXPIRE', c.key, ttl(c.keep - now))
    end
  end
end

local function set_used(c, high, low)
  c.used_high, c.used_low = high, low
  save_quota(c, 'used', high, low)
end

local function list_bill(c)
  local entry, offsets = string.match(c.details, '^(%S+) (.*)$')
  call('HSET', c.key, 'bill', c.bill, 'offsets', offsets)
  call('ZREMRANGEBYSCORE', c.index, '-inf', digits(now))
  call('ZADD', c.index, digits(c.keep), c.archived_at and archived(entry, c.archived_at) or entry)
  if c.keep < FOREVER then
    keep_at_least(c.index, c.keep - now)
  end
  c.stored_bill = c.bill
end

-- Tells the ledger, through `change`, and the days of a step that takes the count to `high, low`.
-- `change` returns whether the step's terms and period become the bill's.
local function update_bill(c, high, low, change)
  local ledger, day, ends, terms = ledger_of(c), parse_latest(c.latest)
  local latest_day, stored_ends, stored = stored_terms(c)
  if change(ledger, terms, terms ~= stored) then
    stored_ends, stored = ends, terms
  end
  save_history(c, ledger.history())
  if day ~= latest_day then
    local past = call('HGET', c.key, 'days') or ''
    call('HSET', c.key, 'days', ledger.record_day(past, latest_day, day, joined(high, low)))
  end
  c.stored_latest = digits(max(day, latest_day)) .. ' ' .. stored_ends .. ' ' .. stored
  call('HSET', c.key, 'latest', c.stored_latest)
end

-- Puts the bill on the step's terms, before the count goes to `high, low`.
local function bill_on_terms(c, high, low)
  if c.closed then
    archive(c)
  end
  if c.bill and (c.latest ~= c.stored_latest or c.bill ~= c.stored_bill) then
    local is_listed = c.stored_latest and c.bill == c.stored_bill
    update_bill(c, high, low, function(ledger, terms, differ)
      if differ then
        ledger.switch(terms)
      end
      return true
    end)
    if not is_listed then
      list_bill(c)
    end
  end
end

function Quota.add(c)
  local high, low = normalize(c.used_high + c.amount_high, c.used_low + c.amount_low)
  bill_on_terms(c, high, low)
  set_used(c, high, low)
end

-- Adds what was spent from a lease, which leaves the bill on the terms that it has.
function Quota.release(c)
  if not (c.bill and c.stored_latest) or c.latest == c.stored_latest then
    return Quota.add(c)
  end
  local high, low = normalize(c.used_high + c.amount_high, c.used_low + c.amount_low)
  update_bill(c, high, low, function(ledger, _, differ)
    if differ then
      ledger.add_included(joined(c.amount_high, c.amount_low))
    end
  end)
  set_used(c, high, low)
end

-- Whether a correction that takes the count to `high, low` surely changes nothing else.
local function changes_only_count(c, high, low)
  if c.latest ~= c.stored_latest or c.history == '' then
    return c.latest == c.stored_latest
  end
  local run, start = string.match(c.history, '^(%d+) (%d+)')
  local start_high, start_low = split(start)
  return string.match(c.details, '^%d+') == run
    and not string.find(c.history, '\n' .. run .. ' ', 1, true)
    and (high - start_high) * BASE + (low - start_low) >= 0
end

-- As `Ledger::has_cleared`.
local function was_cleared(c)
  local reset_run = c.latest and string.match(c.history, '^%d+ %d+ %d+ (%d+)')
  local run = reset_run and tonumber(string.match(c.details, '^%d+'))
  return run and run > 0 and run < tonumber(reset_run)
end

-- Takes `back` off an earlier charge, and adds `amount` on that charge's terms.
function Quota.settle(c)
  if not c.kept then
    return c.amount > 0 and Quota.add(c)
  elseif was_cleared(c) then
    return
  end
  local high, low = normalize(c.used_high - c.back_high, c.used_low - c.back_low)
  high, low = normalize(high + c.amount_high, low + c.amount_low)
  if c.latest and c.stored_latest and not changes_only_count(c, high, low) then
    local run, overage = string.match(c.details, '^(%d+) (%d+)$')
    update_bill(c, high, low, function(ledger, terms)
      ledger.settle(terms, tonumber(run), overage, joined(high, low))
    end)
  end
  set_used(c, high, low)
end

function Quota.clear(c)
  if not c.kept then
    return
  end
  if c.stored_latest then
    local ledger = load_ledger(select(3, stored_terms(c)), c.history, '0', '0')
    ledger.reset()
    save_history(c, ledger.history())
  end
  call('HDEL', c.key, 'days')
  c.spent_high, c.spent_low = 0, 0
  set_used(c, 0, 0)
end

-- Grants `amount`, or takes back a grant of `back` whose caller was told that it had failed. The
-- field `undo` lets that restore the overage which the grant forgave, if the ledger is unchanged.
function Quota.credit(c)
  if c.back == 0 then
    bill_on_terms(c, c.used_high, c.used_low)
    local before, ledger = c.history, ledger_of(c)
    ledger.add_credit(joined(c.amount_high, c.amount_low))
    save_history(c, ledger.history())
    call('HSET', c.key, 'undo', c.history .. '\0' .. before)
  else
    local after, before = string.match(call('HGET', c.key, 'undo') or '', '^(%Z*)%z(.*)$')
    save_history(c, after == c.history and before or c.history)
  end
  c.credit_high, c.credit_low =
    normalize(c.credit_high + c.amount_high - c.back_high, c.credit_low + c.amount_low - c.back_low)
  save_quota(c, 'credit', c.credit_high, c.credit_low)
end

function Quota.state(c)
  return c.used_high, c.used_low, c.credit_high, c.credit_low
end

-- `TERMS`, a line break and the history. Nil if the step's own terms are all that the ledger holds.
function Quota.ledger(c)
  if c.history == '' and (not c.latest or c.latest == c.stored_latest) then
    return nil
  end
  return select(3, stored_terms(c)) .. '\n' .. c.history
end
