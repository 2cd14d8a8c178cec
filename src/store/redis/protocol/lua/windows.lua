-- Nodes whose policies give one counter different windows, as during a rolling edit.
--
-- A node on the shorter window would drop what the longer one still counts. So it first sets a copy
-- aside, in `KEY:long`. Nodes on the longer window count in that copy until the shorter window has
-- emptied, and then move it back. Each policy thus holds for the nodes that are on it.
--
-- `KEY:by` holds when the copy was made and by which node, or `used` once another node has counted
-- in it. Both keys have the counter's hash tag, and so its slot.

local IS_LOG, IS_TOTAL = { [Sliding] = true, [Ban] = true }, { [Fixed] = true, [FromFirst] = true }

-- When the counter in `key` expires, and when it would under this step's window. Nil if it has.
local function expiries(c, key)
  local since, expires, own, _
  if IS_LOG[c.kind] then
    local stored = call('LINDEX', key, '-1')
    if stored then
      since, _, _, _, expires = unpack('<ddddd', stored)
      own = since + c.window
    end
  else
    local stored = call('GET', key)
    if stored then
      since, _, expires = unpack('<ddd', stored)
      own = c.kind.expiry({ since = since, window = c.window })
    end
  end
  if expires and expires > now then
    return expires, own
  end
end

local function copy_counter(c, from, to, expires)
  call('DEL', to)
  if IS_LOG[c.kind] then
    call('RPUSH', to, unpack_list(call('LRANGE', from, '0', '-1')))
  else
    call('SET', to, call('GET', from))
  end
  call('PEXPIRE', to, ttl(expires - now))
end

-- Whether there is a copy for this step's window that another node has kept from being dropped.
-- One that this node made, or that predates its policy, is left over from before a rollback.
local function wants_copy(c, marker)
  local made, by = string.match(marker or '', '^(%d+) (.*)$')
  if marker == 'used' or made and not c.has_old_rule and by ~= KEYS[1] and tonumber(made) > changed_at then
    local expires, own = expiries(c, c.key .. ':long')
    return expires == own and expires
  end
end

-- Points `c.key` at the counter for this step's window.
local function select_window(c)
  if not (IS_LOG[c.kind] or IS_TOTAL[c.kind]) then
    return
  end
  local expires, own = expiries(c, c.key)
  if expires and expires == own then
    return
  end
  local copy, marker, is_allowed = c.key .. ':long', copy_marker(c.key)
  local copy_expires = wants_copy(c, marker)
  if copy_expires then
    call('SET', c.key .. ':by', 'used', 'PX', ttl(c.window))
    if expires then
      c.key = copy
    else
      copy_counter(c, copy, c.key, copy_expires)
      call('DEL', copy)
    end
  elseif expires and expires > own and is_allowed and not c.has_old_rule then
    copy_counter(c, c.key, copy, expires)
    marker = marker == 'used' and marker or digits(now) .. ' ' .. KEYS[1]
    call('SET', c.key .. ':by', marker, 'PX', ttl(expires - now))
  end
end
