-- Limits and strikes inside Redis, where a script is atomic. ARGV[1] names the operation.
-- Times are milliseconds on Redis's own clock, so replicas need not agree on the time.
-- The rules are those of window.rs and offenders.rs.

local SLOTS = 60
local clock = redis.call('TIME')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)

local function number(index)
  return tonumber(ARGV[index])
end

-- Redis would be given a large Lua number in exponent form.
local function whole(value)
  return string.format('%.0f', value)
end

-- A window is stored as a MessagePack list of {time, amount}, oldest first.
local function read(key, length)
  local window = { key = key, length = length, slots = {}, total = 0 }
  local stored = redis.call('GET', key)
  for _, slot in ipairs(stored and cmsgpack.unpack(stored) or {}) do
    if slot[1] + length > now then
      table.insert(window.slots, slot)
      window.total = window.total + slot[2]
    end
  end
  return window
end

-- How long until the total is below max.
local function wait(window, max)
  local left, time = window.total, 0
  for _, slot in ipairs(window.slots) do
    if left < max then break end
    left, time = left - slot[2], slot[1] + window.length - now
  end
  return time
end

local function write(window)
  redis.call('SET', window.key, cmsgpack.pack(window.slots), 'PX', whole(window.length))
end

local function add(window, amount)
  local last, width = window.slots[#window.slots], window.length / SLOTS
  if last and math.floor(now / width) <= math.floor(last[1] / width) then
    last[1], last[2] = math.max(last[1], now), last[2] + amount
  else
    table.insert(window.slots, { now, amount })
  end
  window.total = window.total + amount
  write(window)
end

-- Returns the end of the latest lock-out, the strikes that led to it, and the lock-outs in a row.
local function read_lockout(key)
  local fields = redis.call('HMGET', key, 'until', 'strikes', 'lockouts')
  return tonumber(fields[1]) or 0, tonumber(fields[2]) or 0, tonumber(fields[3]) or 0
end

local function lock_out(key, length, strikes, lockouts, memory)
  redis.call('HSET', key, 'until', whole(now + length), 'strikes', strikes, 'lockouts', lockouts)
  redis.call('PEXPIRE', key, whole(length + memory))
end

local function lease(key, holder, length)
  redis.call('ZADD', key, whole(now + length), holder)
  redis.call('PEXPIRE', key, length)
end

-- Remembers a blocked text, and says whether it already has a strike in the window.
local function repeats(key, text, window, most)
  redis.call('ZREMRANGEBYSCORE', key, '-inf', whole(now - window))
  if redis.call('ZADD', key, 'NX', whole(now), text) == 0 then return true end
  redis.call('ZREMRANGEBYRANK', key, 0, -most - 1)
  redis.call('PEXPIRE', key, whole(window))
  return false
end

-- An operation on counters answers {verdict, milliseconds, strikes}. The milliseconds are the wait, or with 'ok' the time.
local OK = { 'ok', now, 0 }
local operations = {}

-- Counts a request against every limit or against none. A max of 0 means no such limit.
function operations.admit()
  local lockout_key, tokens_key, requests_key, leases_key = unpack(KEYS)
  local check_lockout, carried, carried_strikes, memory = number(2) == 1, number(3), number(4), number(5)
  local max_tokens, tokens_window, max_requests, requests_window = number(6), number(7), number(8), number(9)
  local max_concurrent, holder, lease_length = number(10), ARGV[11], number(12)

  if check_lockout then
    local ends, strikes, lockouts = read_lockout(lockout_key)
    if ends > now then return { 'locked', ends - now, strikes } end
    if carried > 0 then
      lock_out(lockout_key, carried, carried_strikes, lockouts + 1, memory)
      return { 'locked', carried, carried_strikes }
    end
  end
  if max_tokens > 0 then
    local time = wait(read(tokens_key, tokens_window), max_tokens)
    if time > 0 then return { 'tokens', time, 0 } end
  end
  local requests = max_requests > 0 and read(requests_key, requests_window)
  if requests then
    local time = wait(requests, max_requests)
    if time > 0 then return { 'requests', time, 0 } end
  end
  if max_concurrent > 0 then
    -- The remaining arguments are leases that have ended, whose own release may come later.
    for index = 13, #ARGV do redis.call('ZREM', leases_key, ARGV[index]) end
    redis.call('ZREMRANGEBYSCORE', leases_key, '-inf', whole(now))
    if redis.call('ZCARD', leases_key) >= max_concurrent then return { 'concurrent', 0, 0 } end
    lease(leases_key, holder, lease_length)
  end
  if requests then add(requests, 1) end
  return OK
end

function operations.strike()
  local lockout_key, strikes_key, texts_key = unpack(KEYS)
  local max, window, at_once = number(2), number(3), number(4) == 1
  local escalation, longest, memory = number(5), number(6), number(7)
  local text, most_texts = ARGV[8], number(9)

  local ends, locked_after, earlier = read_lockout(lockout_key)
  if ends > now then return { 'locked', ends - now, locked_after } end
  if text ~= '' and repeats(texts_key, text, window, most_texts) and not at_once then return OK end
  local strikes = read(strikes_key, window)
  add(strikes, 1)
  local length = at_once and window or wait(strikes, max)
  if length == 0 then return OK end
  if earlier > 0 and escalation > 1 then
    length = math.max(length, math.floor(math.min(window * escalation ^ earlier, longest)))
  end
  lock_out(lockout_key, length, strikes.total, earlier + 1, memory)
  return { 'locked', length, strikes.total }
end

function operations.spend()
  add(read(KEYS[1], number(2)), number(3))
  return OK
end

-- Takes back a request that was counted at the given time, unless it has left the window.
function operations.refund()
  local window, at = read(KEYS[1], number(2)), number(3)
  for _, slot in ipairs(window.slots) do
    if slot[1] >= at and at + window.length > now then
      slot[2] = math.max(slot[2] - 1, 0)
      write(window)
      break
    end
  end
  return OK
end

function operations.renew()
  lease(KEYS[1], ARGV[2], number(3))
  return OK
end

function operations.release()
  redis.call('ZREM', KEYS[1], ARGV[2])
  return OK
end

function operations.forget()
  redis.call('DEL', unpack(KEYS))
  return OK
end

-- Who is locked out, for the dashboard: a sorted set by the end of the lock-out.
function operations.list()
  local key, caller, left, most = KEYS[1], ARGV[2], number(3), number(4)
  redis.call('ZADD', key, whole(now + left), caller)
  redis.call('ZREMRANGEBYSCORE', key, '-inf', whole(now))
  redis.call('ZREMRANGEBYRANK', key, 0, -most - 1)
  if redis.call('PTTL', key) < left then redis.call('PEXPIRE', key, whole(left)) end
  return OK
end

function operations.listed()
  return redis.call('ZREVRANGEBYSCORE', KEYS[1], '+inf', whole(now))
end

function operations.recall()
  redis.call('PEXPIRE', KEYS[1], ARGV[2])
  return redis.call('GET', KEYS[1])
end

-- The first verdict stays. Answers with it, unless it is this one.
function operations.remember()
  if redis.call('SET', KEYS[1], ARGV[2], 'PX', ARGV[3], 'NX') then return false end
  return redis.call('GET', KEYS[1])
end

-- It writes, because a read-only or full Redis still answers PING.
function operations.probe()
  redis.call('SET', KEYS[1], 1, 'PX', 1000)
  return OK
end

return operations[ARGV[1]]()
