-- Runs a call's groups in order, once for each idempotency token.
--
-- script.rs wraps the general steps in `load_general_steps`. Defining their functions costs as much
-- as a usual request does, so a call that needs none of them skips that.

local function run_call()
  local reply, key, arg, run_any_group = { pack('<dd', serial, now) }, 2, 3, nil
  while ARGV[arg] do
    -- The general steps meet any error in reading again, and know what to do about it.
    local is_read, count, next_key, next_arg = pcall(read_usual_group, key, arg)
    if is_read and count then
      write_usual_group(count, reply)
      key, arg = next_key, next_arg
    else
      run_any_group = run_any_group or load_general_steps()
      key, arg = run_any_group(key, arg, reply)
    end
  end
  return table.concat(reply)
end

if lane == 0 then
  return run_call()
end

-- A token is used once. A later call with the same token gets the first one's reply.
lane = digits(lane)
local reply = call('HGET', KEYS[1], lane)
if not reply or unpack('<d', reply) < serial then
  reply = run_call()
  call('HSET', KEYS[1], lane, reply)
  call('PEXPIRE', KEYS[1], TOKEN_TTL)
end
return reply
