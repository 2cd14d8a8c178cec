-- Claims a prefix for a format and a secret, unless it is taken, and says what it holds.
--   KEYS  the prefix's `meta` hash
--   ARGV  the time, the format, the secret's fingerprint, and how long the claim must last

local claim = call('HMGET', KEYS[1], 'format', 'secret')
local format, secret = claim[1] or ARGV[2], claim[2] or ARGV[3]
if format == ARGV[2] and secret == ARGV[3] then
  call('HSET', KEYS[1], 'format', format, 'secret', secret)
  call('PEXPIRE', KEYS[1], ttl(tonumber(ARGV[4])))
end
return { real, format, secret }
