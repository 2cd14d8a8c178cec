-- Runs every command that the other scripts use, and returns the time. Redis does not undo a script
-- that fails half way, so a missing permission must be found before anything is counted.
--   KEYS  a scratch key, and another key that is only declared
--   ARGV  the time

local key = KEYS[1]
-- A script that has written is allowed to go on writing when Redis is full, so this comes first.
call('SET', key, '1', 'PX', '1000')
local trials = {
  { { 'SET', '1', 'PX', '1000' }, { 'GET' }, { 'PTTL' }, { 'PEXPIRE', '1000' } },
  { { 'HSET', 'a', '1' }, { 'HGET', 'a' }, { 'HMGET', 'a' }, { 'HGETALL' }, { 'HDEL', 'a' } },
  {
    { 'RPUSH', '1' }, { 'LSET', '0', '1' }, { 'LINDEX', '0' }, { 'LRANGE', '0', '0' }, { 'LLEN' },
    { 'LTRIM', '0', '0' }, { 'LREM', '1', '1' },
  },
  {
    { 'ZADD', '1', 'a' }, { 'ZINCRBY', '1', 'a' }, { 'ZSCORE', 'a' }, { 'ZCARD' },
    { 'ZRANGEBYSCORE', '0', '1' }, { 'ZREMRANGEBYSCORE', '0', '1' }, { 'ZREM', 'a' },
  },
}

for _, commands in ipairs(trials) do
  redis.call('DEL', key)
  for _, command in ipairs(commands) do
    local reply = redis.pcall(command[1], key, unpack_list(command, 2))
    if type(reply) == 'table' and reply.err then
      redis.call('DEL', key)
      return redis.error_reply(reply.err .. ' (' .. command[1] .. ')')
    end
  end
end
redis.call('DEL', key)
return real
