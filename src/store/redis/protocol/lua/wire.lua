-- The layout of a call of the steps script and of its reply. call.rs and step.rs write the
-- arguments, and reply.rs reads the reply.
--   KEYS  the node's tokens, then each step's counter, its holds and, if it has them, its index and
--         its adjustment's token
--   ARGV  the time, the header, then each step's numbers, hold id and, if it is billed, the
--         `latest`, `details` and `bill` that quota.lua describes

-- The call's header. `run` and `restored_by` are a `ServerRun`. The node's rules last changed at
-- `changed_at`.
local lane, serial, run, restored_by, changed_at = unpack('<ddddd', ARGV[2])

local STEP_FORMAT, RESULT_FORMAT = '<BBBBBBHdddddddddddd', '<ddddddddd'
local SLIDING, QUOTA = 1, 4
local CHECK, CHARGE, SETTLE, CREDIT, RESET, RELEASE, RENEW, REPAY = 1, 3, 4, 5, 6, 7, 8, 9
local WILL_RETRY_END = 2
local FITS, ADMITTED, FAILED, HAS_TEXT = 1, 2, 4, 8
local HAS_CHARGE, HAS_BILL, HAS_TOKEN = 1, 2, 4
local TOKEN_TTL = '86400000'
-- A double holds every integer below this. A larger amount is two parts: high * BASE + low.
local EXACT, BASE = 2 ^ 53, 1e9

local function split(text)
  if not text then
    return 0, 0
  end
  return tonumber(string.sub(text, 1, -10)) or 0, tonumber(string.sub(text, -9))
end
