-- A bill's ledger and its days, as in billing/ledger.rs and billing/days.rs, which explain them and
-- define their stored forms. Terms are kept as their text. Amounts come in and go out as digits.

local function load_ledger(terms, history, count, credit)
  local MAX_SEPARATE_ENTRIES, NO_RUN, FIRST_RUN, MAX_DAYS = 16, 0, 1, 400
  local number = exact_numbers()
  local ZERO, used = number('0'), number(count)
  local run, reset_run, run_start, entries = FIRST_RUN, NO_RUN, ZERO, {}
  credit = number(credit)

  local function least(a, b) return b < a and b or a end
  local function most(a, b) return a < b and b or a end
  local function quota_of(text) return number(string.match(text, '^%d+')) end

  local function sum(field, chosen)
    local total = ZERO
    for _, entry in ipairs(entries) do
      if not chosen or chosen(entry) then
        total = total + entry[field]
      end
    end
    return total
  end

  local function forgiven_below(quota)
    return sum('forgiven', function(entry) return ZERO < entry.forgiven and quota_of(entry.terms) < quota end)
  end

  local function spent_credit(text)
    local quota = quota_of(text)
    local spent = forgiven_below(quota)
    for _, entry in ipairs(entries) do
      local smaller = ZERO < entry.forgiven and quota_of(entry.terms)
      if smaller and smaller < quota then
        spent = least(spent, quota - smaller + forgiven_below(smaller))
      end
    end
    return spent
  end

  local function allowed(text)
    return quota_of(text) + (credit - spent_credit(text))
  end

  local function open_overage()
    return used - most(run_start, allowed(terms))
  end

  -- Terms with no price have one tier, and no currency.
  local function tariff_of(text)
    local currency, cap, steps = string.match(text, '^%d+ (%a+) (%S+) (%S+)')
    local tiers = {}
    for up_to, price, places in string.gmatch(steps or '-:0e-0', '([%d-]+):(%d+)e%-(%d+)') do
      up_to = up_to ~= '-' and number(up_to)
      tiers[#tiers + 1] = { up_to = up_to, price = price, places = tonumber(places) }
    end
    return tiers, currency, cap
  end

  local function add_entry(new, keeps_order)
    local is_ordered = keeps_order and new.run ~= NO_RUN and ZERO < new.units
    for n = #entries, 1, -1 do
      local entry = entries[n]
      if entry.run == new.run and entry.terms == new.terms and entry.tier == new.tier then
        entry.units, entry.forgiven = entry.units + new.units, entry.forgiven + new.forgiven
        return
      elseif is_ordered and ZERO < entry.units then
        break
      end
    end
    entries[#entries + 1] = new
  end

  local function record(new)
    add_entry(new, true)
    local separate, oldest = 0, nil
    for _, entry in ipairs(entries) do
      if entry.run ~= NO_RUN then
        separate, oldest = separate + 1, oldest or entry.run ~= run and entry.run
      end
    end
    if separate > MAX_SEPARATE_ENTRIES then
      local all = entries
      entries = {}
      for _, entry in ipairs(all) do
        entry.run = entry.run == oldest and NO_RUN or entry.run
        add_entry(entry, oldest)
      end
    end
  end

  local function close()
    local position, left = sum('units'), open_overage()
    for n, tier in ipairs((tariff_of(terms))) do
      local share = tier.up_to and least(left, tier.up_to - position) or left
      position, left = position + share, left - share
      if ZERO < share then
        record({ run = run, terms = terms, tier = n - 1, units = share, forgiven = ZERO })
      end
    end
    run_start = used
  end

  -- Takes up to `wanted` off a field of the chosen entries, latest first. Returns how much it took.
  local function take_from(field, wanted, chosen, is_forgiven)
    local left = wanted
    for n = #entries, 1, -1 do
      local entry = entries[n]
      if chosen(entry) then
        local taken = least(left, entry[field])
        entry[field], left = entry[field] - taken, left - taken
        entry.forgiven = is_forgiven and entry.forgiven + taken or entry.forgiven
      end
    end
    return wanted - left
  end

  local function forgive_entries(amount)
    take_from('units', amount, function() return true end, true)
  end

  local function take(units, own_overage, chosen)
    forgive_entries(take_from('forgiven', own_overage - take_from('units', units, chosen), chosen))
  end

  local function next_run()
    if run == 2 ^ 32 - 1 then
      run, reset_run = FIRST_RUN, NO_RUN
    end
    run = run + 1
  end

  local first, start, reset = string.match(history, '^(%d+) (%d+) %d+ ?(%d*)')
  if first then
    run, reset_run, run_start = tonumber(first), tonumber(reset) or NO_RUN, number(start)
    for of, tier, units, forgiven, text in string.gmatch(history, '\n(%d+) (%d+) (%d+) (%d+) ([^\n]+)') do
      units, forgiven = number(units), number(forgiven)
      entries[#entries + 1] =
        { run = tonumber(of), tier = tonumber(tier), units = units, forgiven = forgiven, terms = text }
    end
  end

  local ledger = {}

  function ledger.spent_credit(text)
    return tostring(spent_credit(text))
  end

  function ledger.switch(text)
    close()
    next_run()
    terms = text
  end

  -- Whether `cost` more on these terms leaves the bill within their cap. Do not save it afterwards.
  function ledger.is_within_cap(text, cost, held)
    ledger.switch(text)
    used = used + number(cost) + number(held)
    close()
    local _, currency, cap = tariff_of(text)
    local lines, places, total = {}, 0, ZERO
    for _, entry in ipairs(entries) do
      local tiers, its_currency = tariff_of(entry.terms)
      if its_currency == currency then
        lines[entry] = tiers[entry.tier + 1]
        places = max(places, lines[entry].places)
      end
    end
    for entry, tier in pairs(lines) do
      total = total + entry.units * number(tier.price .. string.rep('0', places - tier.places))
    end
    return not (number(cap .. string.rep('0', places)) < total)
  end

  -- Units from a lease on other terms. They were within their quota when they were set aside.
  function ledger.add_included(units)
    run_start = run_start + number(units)
  end

  function ledger.settle(text, its_run, overage, new_count)
    local new_used = number(new_count)
    local refund = used - new_used
    local own_overage = least(refund, number(overage))
    local function is_own(entry) return entry.run == its_run end
    if not (ZERO < refund) then
      if used < new_used and text ~= terms then
        close()
        local open_terms, open_run = terms, run
        terms, run, used = text, its_run, new_used
        close()
        terms, run = open_terms, open_run
      end
    elseif text == terms and (its_run == NO_RUN or its_run >= run) then
      its_run = run
      take(refund - open_overage(), own_overage - open_overage(), is_own)
      run_start = least(run_start, new_used)
    else
      close()
      local is_separate = false
      for _, entry in ipairs(entries) do
        is_separate = is_separate or its_run ~= NO_RUN and is_own(entry)
      end
      if is_separate then
        take(refund, own_overage, is_own)
      else
        take(own_overage, own_overage, function(entry)
          return entry.terms == text and (its_run == NO_RUN or entry.run == NO_RUN)
        end)
      end
      run_start = new_used
    end
  end

  function ledger.add_credit(amount)
    amount = number(amount)
    local in_open_run = least(amount, open_overage())
    if allowed(terms) < run_start then
      run_start = run_start + in_open_run
    end
    forgive_entries(amount - in_open_run)
    if ZERO < in_open_run then
      record({ run = run, terms = terms, tier = 0, units = ZERO, forgiven = in_open_run })
    end
  end

  function ledger.reset()
    next_run()
    entries, reset_run, run_start = {}, run, ZERO
  end

  function ledger.history()
    if run == FIRST_RUN and #entries == 0 and not (ZERO < run_start) then
      return ''
    end
    local lines = { digits(run) .. ' ' .. tostring(run_start) .. ' ' .. ledger.spent_credit(terms) }
    if reset_run ~= NO_RUN then
      lines[1] = lines[1] .. ' ' .. digits(reset_run)
    end
    for n, entry in ipairs(entries) do
      local units, forgiven = tostring(entry.units), tostring(entry.forgiven)
      lines[n + 1] = table.concat({ digits(entry.run), entry.tier, units, forgiven, entry.terms }, ' ')
    end
    return table.concat(lines, '\n')
  end

  -- The past days, once a request that was made on `day` has taken the count to `new_count`.
  function ledger.record_day(past, latest, day, new_count)
    local before, after, days, amounts = number(count), number(new_count), {}, {}
    local function set(each, amount)
      days[#days + 1] = not amounts[each] and each or nil
      amounts[each] = amount
    end
    local left = before
    for each, amount in string.gmatch(past, '(%-?%d+):(%d+)') do
      amount = day > latest and least(number(amount), left) or number(amount)
      left = left - amount
      if day < latest or ZERO < amount then
        set(tonumber(each), amount)
      end
    end
    if day < latest then
      set(day, (amounts[day] or ZERO) + (after - before) - (before - after))
    elseif ZERO < left then
      set(latest, left)
    end
    table.sort(days)
    if #days > MAX_DAYS then
      amounts[days[2]] = amounts[days[2]] + amounts[days[1]]
      table.remove(days, 1)
    end
    for n, each in ipairs(days) do
      days[n] = digits(each) .. ':' .. tostring(amounts[each])
    end
    return table.concat(days, ' ')
  end

  return ledger
end
