-- The sliding window, as in limit/sliding.rs: a list of entries from oldest to newest. An entry
-- starts with its time and amount. The newest goes on with the log's total, its oldest time and
-- its expiry, so that most calls read and write that one entry alone.

local MOST = 9e18

-- Visits entries until `visit` returns true, fetching more at a time the further it goes.
local function walk(c, backwards, visit)
  local seen, size = 0, 2
  repeat
    local from = backwards and -seen - size or seen
    local entries = call('LRANGE', c.key, digits(from), digits(from + size - 1))
    for n = 1, #entries do
      local at, amount = unpack('<dd', entries[backwards and #entries + 1 - n or n])
      if visit(at, amount, seen + n) then
        return
      end
    end
    local ended = #entries < size
    seen, size = seen + size, size * 2
  until ended
end

local function write_newest(c, append)
  local entry = pack('<ddddd', c.newest, c.last, c.used, c.oldest, c.expires)
  if append then
    call('RPUSH', c.key, entry)
  else
    call('LSET', c.key, '-1', entry)
  end
end

local function save_log(c, append)
  c.expires = c.newest + c.window
  write_newest(c, append)
  call('PEXPIRE', c.key, ttl(c.expires - now))
end

-- A total past 2^53 was rounded, so it is summed again. Otherwise the error would persist.
local function deduct(c, amount)
  if c.used < EXACT then
    c.used = c.used - amount
    return
  end
  c.used = 0
  walk(c, false, function(_, each) c.used = c.used + each end)
end

local function same_slot(earlier, later, window)
  return earlier >= slot_start(later, window)
end

local function clear_log(c)
  call('DEL', c.key)
  c.used, c.newest, c.oldest = 0, nil, nil
end

-- For a counter that was last used under other terms: until when those held, and whether that was
-- a change. If it was charged since the change, it is shared by callers on different terms.
-- See limit/change.rs.
local function old_terms_end(c, recorded)
  if c.has_old_rule or recorded > changed_at then
    return now, false
  end
  return min(changed_at, now), true
end

local function open_log(c)
  local newest = call('LINDEX', c.key, '-1')
  if not newest then
    return
  end
  c.newest, c.last, c.used, c.oldest, c.expires = unpack('<ddddd', newest)
  local stored_window = c.expires - c.newest
  if c.has_old_rule and c.expires > now then
    c.window = stored_window
  end
  -- Entries up to this time have left.
  local horizon = now - c.window
  if stored_window ~= c.window then
    local at, is_change = old_terms_end(c, c.newest)
    if is_change or c.expires <= at then
      horizon = max(horizon, at - stored_window)
    end
  end
  if c.newest <= horizon then
    return clear_log(c)
  elseif c.oldest <= horizon then
    local left, released
    left, released, c.oldest = find_expired(c.key, horizon)
    call('LTRIM', c.key, digits(left), '-1')
    deduct(c, released)
    write_newest(c)
  end
  if stored_window ~= c.window then
    save_log(c)
  end
end

local function add_to_log(c, amount, at)
  if at + c.window <= now then
    return
  end
  local merges = false
  if c.newest then
    -- A clock that stepped back must not put the log out of order.
    at = max(at, c.newest)
    merges = at == c.newest
      or same_slot(c.newest, at, c.window)
        and (c.units > SLOTS * 1e6 or call('LLEN', c.key) >= SLOTS)
  end
  if not c.newest or merges and c.oldest == c.newest then
    c.oldest = at
  end
  c.last = min((merges and c.last or 0) + amount, MOST)
  c.newest, c.used, c.at = at, c.used + amount, at
  save_log(c, not merges)
end

-- A leased or local charge is dated after `c.at`, in any slot. Refunding an earlier entry in its
-- place is safe, since the earlier charge then only expires late.
local function refund_log(c, amount)
  if not c.newest then
    return
  end
  local index, found_at, found
  if c.at + c.window > now then
    walk(c, true, function(at, each, place)
      if at < c.at then
        return true
      end
      index, found_at, found = digits(-place), at, each
    end)
  end
  if index and (c.hold ~= '' or same_slot(c.at, found_at, c.window)) then
    if found > amount then
      call('LSET', c.key, index, pack('<dd', found_at, found - amount))
    else
      call('LSET', c.key, index, 'gone')
      call('LREM', c.key, '-1', 'gone')
    end
    local newest = call('LINDEX', c.key, '-1')
    if not newest then
      return clear_log(c)
    end
    c.newest, c.last = unpack('<dd', newest)
    c.oldest = unpack('<d', call('LINDEX', c.key, '0'))
    deduct(c, min(found, amount))
  end
  save_log(c)
end

-- The time of the last entry that must leave for no more than `level` to be left. The search
-- starts at the nearer end, since counted refusals can fill a log far past its limit.
local function last_to_leave(c, level)
  local excess, sum, found = c.used - level, 0, 0
  local backwards = excess > level or c.used >= EXACT
  walk(c, backwards, function(at, amount)
    sum, found = sum + amount, at
    return backwards and sum > level or not backwards and sum >= excess
  end)
  return found
end
