import { MAX_VARIANTS } from '../../../support/limits.js';

/** Part of every entry. One with another number is a miss. */
export const FORMAT_VERSION = 1;

/** The script's functions on entries and on the leases of their loads. */
export const ENTRIES: string = `
local function isLive(meta, now)
  if meta.format ~= ${FORMAT_VERSION} or meta.epoch ~= state.epoch or meta.position < state.cleared then return false end
  return meta.tti >= 0 and wall < meta.deadline and now < meta.endsAt and not tagsChanged(meta.tags, meta.since)
end

local function remove(key, variant)
  call('HDEL', key, 'm' .. variant, 'd' .. variant)
end

-- The facts of a live entry. Anything else that stands in its place is removed.
local function find(key, variant, now)
  local text = try('HGET', key, 'm' .. variant)
  if not text then return nil end
  if failed(text) then
    call('UNLINK', key)
    return nil
  end
  local parsed, meta = pcall(cjson.decode, text)
  local checked, live = pcall(isLive, meta, now)
  if parsed and checked and live then return meta end
  remove(key, variant)
end

-- The live entries among at most "count" fields of a key, so that no call takes longer for a key with more.
local function sample(key, count, now)
  local fields, found, seen = try('HRANDFIELD', key, whole(count)), {}, {}
  for _, field in ipairs(fields) do
    local variant = string.sub(field, 2)
    if not seen[variant] then found[#found + 1] = find(key, variant, now) end
    seen[variant] = true
  end
  return found
end

local function extend(key, ms)
  if call('PTTL', key) < ms then call('PEXPIRE', key, whole(ms)) end
end

local function writeMeta(op, meta, now)
  local key = KEYS[op.key]
  meta.endsAt = meta.tti > 0 and math.min(now + meta.tti, meta.expiresAt) or meta.expiresAt
  local ms = math.ceil(math.min(meta.endsAt - now, FOREVER))
  meta.deadline = wall + ms
  call('HSET', key, 'm' .. op.variant, cjson.encode(meta))
  if call('HLEN', key) <= 2 then call('PEXPIRE', key, whole(ms)) else extend(key, ms) end
  keepHistory(meta.deadline)
  if failed(try('ZADD', INDEX, wall + call('PTTL', key), op.name)) then return call('UNLINK', INDEX) end
  extend(INDEX, ms)
  local ended = math.min(call('ZCOUNT', INDEX, 0, wall), 8)
  if ended > 0 then call('ZREMRANGEBYRANK', INDEX, 0, ended - 1) end
end

local function place(op, since, now)
  local key, meta = KEYS[op.key], op.meta
  local held = find(key, op.variant, now)
  if meta.expiresAt <= now then
    remove(key, op.variant)
    return 'stored'
  end
  if full then return 'store-full' end
  if not held and call('HLEN', key) > 0 then
    sample(key, 4, now)
    if call('HLEN', key) >= ${2 * MAX_VARIANTS} then return 'too-many-variants' end
  end
  meta.epoch, meta.position, meta.since = state.epoch, state.position, since
  call('HSET', key, 'd' .. op.variant, ARGV[op.data])
  writeMeta(op, meta, now)
  return 'stored'
end

local function unlink(op)
  call('UNLINK', KEYS[op.key])
  try('ZREM', INDEX, op.name)
end

local function checkPuts(op)
  for _, put in ipairs(op.puts) do
    put.safe = not keyChanged(put.name, op.ticket) and not tagsChanged(put.meta.tags, op.ticket.position)
  end
end

local function holderOf(key)
  local text = try('GET', key)
  if type(text) ~= 'string' then return nil end
  local owner, turn, epoch, position = string.match(text, '^(%S+) (%S+) (%S+) (%d+)$')
  return owner and { owner = owner, token = owner .. ' ' .. turn, epoch = epoch, position = tonumber(position) }
end

local function takeLease(op, ticket)
  if full then return false end
  call('SET', KEYS[op.lease], table.concat({ op.token, ticket.epoch, whole(ticket.position) }, ' '), 'PX', whole(op.ms))
  return true
end
`;
