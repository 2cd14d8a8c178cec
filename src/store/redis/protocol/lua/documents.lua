-- One namespace of documents.
--   KEYS  a hash from each name to its expiry, a space and its text; the names, scored by expiry
--   ARGV  the time, then `list`, or `get` or `remove` and a name, or `put` or `claim`, a name, an expiry
--         and a text

local documents, expiries, verb, name = KEYS[1], KEYS[2], ARGV[2], ARGV[3]

local function remove(each)
  call('HDEL', documents, each)
  call('ZREM', expiries, each)
end

-- Each call removes more expired documents than it can add.
for _, each in ipairs(call('ZRANGEBYSCORE', expiries, '-inf', digits(now), 'LIMIT', '0', '64')) do
  remove(each)
end

if verb == 'list' then
  return { now, call('HGETALL', documents) }
elseif verb == 'get' then
  local value = call('HGET', documents, name)
  return { now, value and { name, value } or {} }
elseif verb == 'remove' then
  remove(name)
  return 1
elseif verb == 'claim' and (tonumber(call('ZSCORE', expiries, name)) or now) > now then
  return 0
end
call('HSET', documents, name, ARGV[4] .. ' ' .. ARGV[5])
call('ZADD', expiries, ARGV[4], name)
keep_at_least(documents, ARGV[4] - now)
keep_at_least(expiries, ARGV[4] - now)
return 1
