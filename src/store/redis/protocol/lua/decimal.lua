-- Whole numbers of any size, for the ledger: amounts and money go far past what a double holds.
-- Returns a function that makes one from its digits. A difference stops at zero, as an amount's does.
-- Redis runs a script from the top for each call, so this is built only by a call that needs it.

local function exact_numbers()
  local LIMB, LIMB_DIGITS = 1e7, 7
  local Number = {}

  -- Limbs are lowest first. This carries between them, and drops leading zeros.
  local function normalize(limbs)
    local carry, n = 0, 1
    while n <= #limbs or carry > 0 do
      local sum = (limbs[n] or 0) + carry
      carry = floor(sum / LIMB)
      limbs[n], n = sum - carry * LIMB, n + 1
    end
    while limbs[#limbs] == 0 do
      limbs[#limbs] = nil
    end
    return setmetatable(limbs, Number)
  end

  local function combine(a, b, sign)
    local limbs = {}
    for n = 1, max(#a, #b) do
      limbs[n] = (a[n] or 0) + sign * (b[n] or 0)
    end
    return normalize(limbs)
  end

  function Number.__lt(a, b)
    for n = max(#a, #b), 1, -1 do
      if a[n] ~= b[n] then
        return (a[n] or 0) < (b[n] or 0)
      end
    end
    return false
  end

  function Number.__add(a, b)
    return combine(a, b, 1)
  end

  function Number.__sub(a, b)
    return a < b and normalize({}) or combine(a, b, -1)
  end

  function Number.__mul(a, b)
    local limbs = {}
    for i = 1, #a do
      for j = 1, #b do
        limbs[i + j - 1] = (limbs[i + j - 1] or 0) + a[i] * b[j]
      end
    end
    return normalize(limbs)
  end

  function Number.__tostring(a)
    local parts = { digits(a[#a] or 0) }
    for n = #a - 1, 1, -1 do
      parts[#parts + 1] = string.format('%07d', a[n])
    end
    return table.concat(parts)
  end

  return function(text)
    local limbs = {}
    for last = #text, 1, -LIMB_DIGITS do
      limbs[#limbs + 1] = tonumber(string.sub(text, max(last - LIMB_DIGITS + 1, 1), last))
    end
    return normalize(limbs)
  end
end
