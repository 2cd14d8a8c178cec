-- Accounts, and a log of the latest changes to them. Neither key expires.
--   KEYS  a hash from each name to its record; the log, whose members are a write's id, a space and
--         an account's name, scored by a number that goes up by one
--   ARGV  the time, a verb, and the number and write id of the revision that the node has.
--         `write` adds its own id, a deadline, 1 if it is exclusive, and then names and records.
--         An empty record deletes the account.

local records, log, verb = KEYS[1], KEYS[2], ARGV[2]
local since, since_id = tonumber(ARGV[3]), ARGV[4]

local LOG_LENGTH, CHANGES_PER_CALL = 100000, 500

local function parse(member, score)
  local id, name = string.match(member, '^(%d+) (.*)$')
  return { number = tonumber(score), id = id, name = name }
end

-- The entries after the node's revision, or nil if the log does not hold that revision.
local function entries_since()
  if not since then
    return nil
  end
  local found = call('ZRANGEBYSCORE', log, digits(since), '+inf', 'WITHSCORES',
    'LIMIT', '0', digits(CHANGES_PER_CALL + 1))
  local entries = {}
  for at = 1, #found, 2 do
    entries[#entries + 1] = parse(found[at], found[at + 1])
  end
  if since == 0 then
    return (#entries == 0 or entries[1].number == 1) and entries or nil
  end
  local own = table.remove(entries, 1)
  return own and own.number == since and own.id == since_id and entries or nil
end

local entries = entries_since()
local has_more = entries and #entries >= CHANGES_PER_CALL

if verb == 'changes' then
  if not entries then
    local last = call('ZRANGE', log, '-1', '-1', 'WITHSCORES')
    local latest = last[1] and parse(last[1], last[2]) or { number = 0, id = '0' }
    return { 'unknown', latest.number, latest.id, {} }
  end
  local changed, last = {}, entries[#entries] or { number = since, id = since_id }
  for at, entry in ipairs(entries) do
    changed[at] = { entry.name, call('HGET', records, entry.name) }
  end
  return { has_more and 'more' or 'all', last.number, last.id, changed }
end

local id, deadline, is_exclusive, FIRST = ARGV[5], tonumber(ARGV[6]), ARGV[7] == '1', 8

-- A Cluster client may send a call again.
if call('ZSCORE', log, id .. ' ' .. ARGV[FIRST]) then
  return { 'written', since, since_id }
end
-- The node has stopped waiting, or is about to.
if now > deadline then
  return { 'late', 0, '0' }
end

local CONFLICT = { 'conflict', 0, '0' }
if not entries or has_more or (is_exclusive and #entries > 0) then
  return CONFLICT
end
local changed = {}
for _, entry in ipairs(entries) do
  changed[entry.name] = true
end
for at = FIRST, #ARGV, 2 do
  if changed[ARGV[at]] then
    return CONFLICT
  end
end

local number = since + #entries
for at = FIRST, #ARGV, 2 do
  number = number + 1
  -- A full Redis refuses a script's first write and no later one, so this comes before a deletion.
  call('ZADD', log, digits(number), id .. ' ' .. ARGV[at])
  if ARGV[at + 1] == '' then
    call('HDEL', records, ARGV[at])
  else
    call('HSET', records, ARGV[at], ARGV[at + 1])
  end
end
call('ZREMRANGEBYSCORE', log, '-inf', digits(number - LOG_LENGTH))
if #entries > 0 then
  return { 'written', since, since_id }
end
return { 'written', number, id }
