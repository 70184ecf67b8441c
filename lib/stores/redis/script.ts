import { MAX_VARIANTS } from '../../support/limits.js';
import { KEY_TAG } from '../contract.js';

/** Part of every entry. One with another number is a miss. */
export const FORMAT_VERSION = 1;

/**
 * All that keepfresh does in Redis. One call runs a batch of operations and returns the log since the caller's
 * position. It touches only the keys that it is given. docs/redis.md describes the protocol and the stored format.
 */
export const SCRIPT: string = `
local META, LOG, TAGS, INDEX = KEYS[1], KEYS[2], KEYS[3], KEYS[4]
local MAX_LOG, MAX_TAGS, LINGER, FOREVER = 10000, 50000, 600000, 3e12
local KEY_TAG = [[${JSON.stringify(KEY_TAG).slice(1, -1)}]]
local call, try = redis.call, redis.pcall
local request = cjson.decode(ARGV[1])
local time = call('TIME')
local wall = time[1] * 1000 + math.floor(time[2] / 1000)
local micros = time[1] .. string.format('%06d', time[2])
local reply = { '' }

-- A Lua number is a double, which Redis may write with an exponent and then refuse as a time.
local function whole(number)
  return string.format('%.0f', number)
end

local function failed(result)
  return type(result) == 'table' and result.err ~= nil
end

-- Past maxmemory, Redis refuses a script's first write if it takes memory, but none after a deletion.
-- So evictions still go through, and only entries are turned away.
local full
local function isFull()
  if full == nil then
    local probe = try('HSETNX', META, 'epoch', '')
    full = failed(probe) and string.find(probe.err, 'OOM') ~= nil
    if full then call('HDEL', META, '') end
  end
  return full
end

-- The history ------------------------------------------------------------------------------------------------

local NUMBERS = { 'position', 'cleared', 'lastTag', 'logFloor', 'tagFloor', 'keptUntil' }
local info = try('INFO', 'server')
local run = type(info) == 'string' and string.match(info, 'run_id:(%x+)') or ''
local state = {}

local function save(name, value)
  state[name] = value
  call('HSET', META, name, value)
end

local function intact()
  local fields = try('HMGET', META, 'epoch', 'run', unpack(NUMBERS))
  if failed(fields) or not fields[1] then return false end
  -- Another server, or this one after a restart, may hold a past in which some evictions never happened.
  if run ~= '' and fields[2] ~= run then return false end
  state.epoch = fields[1]
  for i, name in ipairs(NUMBERS) do
    state[name] = tonumber(fields[i + 2])
    if not state[name] then return false end
  end
  if request.epoch == state.epoch and request.position > state.position then return false end
  return try('ZSCORE', LOG, '!' .. state.epoch) == '-1' and try('ZSCORE', TAGS, '!' .. state.epoch) == '-1'
end

-- Entries belong to an epoch, so a new one ends them all.
if not intact() then
  isFull()
  call('UNLINK', META, LOG, TAGS)
  save('epoch', request.nonce .. time[1] .. time[2])
  save('run', run)
  for _, name in ipairs(NUMBERS) do save(name, 0) end
  call('ZADD', LOG, -1, '!' .. state.epoch)
  call('ZADD', TAGS, -1, '!' .. state.epoch)
end

local function keepHistory(untilTime)
  if untilTime + LINGER / 2 <= state.keptUntil then return end
  isFull()
  save('keptUntil', untilTime + LINGER)
  for _, key in ipairs({ META, LOG, TAGS }) do call('PEXPIREAT', key, whole(state.keptUntil)) end
end
keepHistory(wall)

-- What is trimmed away raises a floor, below which everything counts as changed. Rank 0 is the epoch's mark.
local function trim(key, max, floor)
  local excess = call('ZCARD', key) - 1 - max
  if excess <= 0 then return end
  save(floor, tonumber(call('ZRANGE', key, excess, excess, 'WITHSCORES')[2]))
  call('ZREMRANGEBYRANK', key, 1, excess)
end

local function keyChanged(name, ticket)
  local since = ticket.position
  if ticket.epoch ~= state.epoch or state.cleared > since or state.logFloor > since then return true end
  return state.position > since and (tonumber(call('ZSCORE', LOG, 'k' .. name)) or 0) > since
end

local function tagsChanged(tags, since)
  if state.position <= since then return false end
  if not tags then return state.lastTag > since end
  for _, tag in ipairs(tags) do
    if string.sub(tag, 1, #KEY_TAG) == KEY_TAG then
      if keyChanged(string.sub(tag, #KEY_TAG + 1), { epoch = state.epoch, position = since }) then return true end
    elseif state.lastTag > since and (tonumber(call('ZSCORE', TAGS, 't' .. tag)) or state.tagFloor) > since then
      return true
    end
  end
  return false
end

-- Entries ----------------------------------------------------------------------------------------------------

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
  local fields, found, seen = try('HRANDFIELD', key, count), {}, {}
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
  if isFull() then return 'store-full' end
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

-- Operations -------------------------------------------------------------------------------------------------

local operations = {}

function operations.get(op)
  local key = KEYS[op.key]
  local meta = find(key, op.variant, op.now)
  local data = meta and call('HGET', key, 'd' .. op.variant)
  if meta and not data then remove(key, op.variant) end
  if not data then return false end
  if meta.tti > 0 and not op.peek and not isFull() then writeMeta(op, meta, op.now) end
  reply[#reply + 1] = data
  return { meta = meta, left = meta.deadline - wall, data = #reply - 1 }
end

function operations.set(op)
  if keyChanged(op.name, op.ticket) or tagsChanged(op.meta.tags, op.since) then return 'overtaken' end
  return place(op, op.since, op.now)
end

-- Without data it removes an entry that the caller could not read.
function operations.amend(op)
  local key = KEYS[op.key]
  local meta = find(key, op.variant, op.now)
  if not meta or meta.id ~= op.id then return false end
  if not op.data then
    remove(key, op.variant)
  elseif not isFull() then
    meta.size = op.size
    call('HSET', key, 'd' .. op.variant, ARGV[op.data], 'm' .. op.variant, cjson.encode(meta))
  end
  return true
end

function operations.commit(op)
  local expect, outcome = op.expect, { applied = false, removed = 0, stored = 0 }
  if expect then
    local held = find(KEYS[expect.key], expect.variant, op.now)
    if keyChanged(expect.name, op.ticket) or (held and held.id) ~= expect.id then return outcome end
  end
  outcome.applied = true
  if not op.inOrder then checkPuts(op) end
  local contested = not op.inOrder and op.ticket and state.lastTag > op.ticket.position
  for _, key in ipairs(op.keys) do
    if #sample(KEYS[key.key], 64, op.now) > 0 then outcome.removed = outcome.removed + 1 end
  end

  isFull()
  save('position', state.position + 1)
  local position = state.position
  call('ZADD', LOG, position, '@' .. whole(position) .. ' ' .. micros)
  if op.clear then save('cleared', position) end
  if #op.tags > 0 then save('lastTag', position) end
  for _, tag in ipairs(op.tags) do
    call('ZADD', LOG, position, 't' .. tag)
    call('ZADD', TAGS, position, 't' .. tag)
  end
  for _, list in ipairs({ op.keys, op.puts }) do
    for _, key in ipairs(list) do
      call('ZADD', LOG, position, 'k' .. key.name)
      unlink(key)
    end
  end
  trim(LOG, MAX_LOG, 'logFloor')
  trim(TAGS, MAX_TAGS, 'tagFloor')

  for _, put in ipairs(op.puts) do
    local since = (contested or put.early) and op.ticket.position or position
    if put.safe and place(put, since, op.now) == 'stored' then outcome.stored = outcome.stored + 1 end
  end
  return outcome
end

local function holderOf(key)
  local text = try('GET', key)
  if type(text) ~= 'string' then return nil end
  local owner, turn, epoch, position = string.match(text, '^(%S+) (%S+) (%S+) (%d+)$')
  return owner and { owner = owner, token = owner .. ' ' .. turn, epoch = epoch, position = tonumber(position) }
end

-- A load that a write has overtaken will not be stored, so nobody waits for it.
function operations.lease(op)
  local key = KEYS[op.lease]
  local holder = holderOf(key)
  local busy = holder and holder.owner ~= op.owner and not keyChanged(op.name, holder)
  if busy and not tagsChanged(op.tags, holder.position) then return { holder = holder.token } end
  if not isFull() then
    call('SET', key, table.concat({ op.token, op.ticket.epoch, op.ticket.position }, ' '), 'PX', op.ms)
  end
  return { present = find(KEYS[op.key], op.variant, op.now) ~= nil }
end

-- With 0 ms it gives the lease up.
function operations.renew(op)
  local holder = holderOf(KEYS[op.lease])
  return holder ~= nil and holder.token == op.token and call('PEXPIRE', KEYS[op.lease], op.ms) == 1
end

function operations.scan(op)
  local page, names = try('ZSCAN', INDEX, op.cursor, 'COUNT', op.count), {}
  if failed(page) then return { cursor = '0', names = names } end
  for i = 1, #page[2], 2 do names[#names + 1] = page[2][i] end
  return { cursor = page[1], names = names }
end

function operations.inspect(op)
  local key = KEYS[op.key]
  local found = sample(key, op.count, op.now)
  local fields = try('HLEN', key)
  if failed(fields) or fields == 0 then
    unlink(op)
    return false
  end
  return op.describe and { variants = math.ceil(fields / 2), metas = found } or false
end

-- Writes that began with their call come in the order of those calls, and so do not overtake each other.
for _, op in ipairs(request.operations) do
  if op.inOrder then checkPuts(op) end
end
-- Changes run first, so that every other result holds at the position in the reply.
local results = {}
for _, changes in ipairs({ true, false }) do
  for i, op in ipairs(request.operations) do
    if (op.op == 'commit') == changes then results[i] = operations[op.op](op) end
  end
end

local news = { epoch = state.epoch, position = state.position, time = micros, results = results }
local since = request.position
if request.epoch ~= state.epoch or state.cleared > since or state.logFloor > since then
  news.reset = true
  -- The time of the last change, which sorts before its names.
  news.names = call('ZRANGEBYSCORE', LOG, state.position, state.position, 'LIMIT', 0, 1)
elseif state.position > since then
  news.names = call('ZRANGEBYSCORE', LOG, since + 1, '+inf')
end
reply[1] = cjson.encode(news)
return reply
`;
