-- The reads that usual.lua shares with the general steps. log.lua, quota.lua and windows.lua
-- describe what is stored.

-- A long log has one entry for each of this many parts of its window.
local SLOTS = 256

local function slot_start(at, window)
  return at - fmod(at, max(floor(window / SLOTS), 1))
end

-- How many entries of a log are no later than `horizon`, their sum, and the time of the next one.
local function find_expired(key, horizon)
  local count, sum, last = 0, 0, 2
  repeat
    local entries = call('LRANGE', key, digits(count), digits(last))
    for n = 1, #entries do
      local at, amount = unpack('<dd', entries[n])
      if at > horizon then
        return count, sum, at
      end
      count, sum = count + 1, sum + amount
    end
    last = count * 2
  until #entries == 0
  return count, sum, horizon
end

-- The key `KEY:by`, and whether the server lets a script use a key that was not declared.
local function copy_marker(key)
  local marker = redis.pcall('GET', key .. ':by')
  return type(marker) == 'string' and marker, type(marker) ~= 'table'
end

local function fetch_quota(key)
  return call('HMGET', key, 'used', 'credit', 'bill', 'keep', 'latest', 'ledger')
end
