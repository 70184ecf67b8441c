import { KEY_TAG } from '../../contract.js';

/** The start of the script: the epoch, the log, and the checks of a ticket against them. */
export const HISTORY: string = `
local META, LOG, TAGS, INDEX = KEYS[1], KEYS[2], KEYS[3], KEYS[4]
local MAX_LOG, MAX_TAGS, LINGER, FOREVER = 10000, 50000, 600000, 3e12
local MAX_REPLY, MAX_NEWS = 1048576, 4096
local KEY_TAG = [[${JSON.stringify(KEY_TAG).slice(1, -1)}]]
local call, try = redis.call, redis.pcall
local request = cjson.decode(ARGV[1])
local time = call('TIME')
local wall = time[1] * 1000 + math.floor(time[2] / 1000)
local micros = string.format('%.0f%06.0f', time[1], time[2])
local reply = { '' }

-- A Lua number is a double, which Redis may write with an exponent and then refuse as a time.
local function whole(number)
  return string.format('%.0f', number)
end

local function failed(result)
  return type(result) == 'table' and result.err ~= nil
end

-- A write that changes nothing, so that readers fail wherever writers do. Past maxmemory, Redis refuses a script's
-- first write if it takes memory, but none after a deletion. So evictions still go through, and only entries are
-- turned away.
local probe = try('HSETNX', META, 'epoch', '')
local full = failed(probe) and string.find(probe.err, 'OOM') ~= nil
if failed(probe) and not string.find(probe.err, 'WRONGTYPE') then
  if not full then return probe end
  call('HDEL', META, '')
end

local NUMBERS = { 'position', 'cleared', 'lastTag', 'logFloor', 'tagFloor', 'keptUntil' }
local info = try('INFO', 'server')
local run = type(info) == 'string' and string.match(info, 'run_id:(%x+)') or ''
-- The caller must find out in another way whether this is the server that it was.
if run == '' and not request.vouched then return {} end

local state = {}
local fields = try('HMGET', META, 'epoch', 'run', 'born', 'longest', 'holders', unpack(NUMBERS))

local function save(name, value)
  state[name] = value
  call('HSET', META, name, type(value) == 'number' and whole(value) or value)
end

local function hasMark(key)
  local score = try('ZSCORE', key, '!' .. state.epoch)
  return not failed(score) and tonumber(score) == -1
end

local function intact()
  if failed(fields) or not fields[1] or request.renew then return false end
  -- Another server, or this one after a restart, may hold a past in which some evictions never happened.
  if run ~= '' and fields[2] ~= run then return false end
  state.epoch, state.born = fields[1], tonumber(fields[3]) or 0
  for i, name in ipairs(NUMBERS) do
    state[name] = tonumber(fields[i + 5])
    if not state[name] then return false end
  end
  if request.epoch == state.epoch and request.position > state.position then return false end
  return hasMark(LOG) and hasMark(TAGS)
end

-- Entries belong to an epoch, so a new one ends them all.
local isNewEpoch = not intact()
if isNewEpoch then
  call('UNLINK', META, LOG, TAGS)
  save('epoch', request.nonce .. micros)
  save('run', run)
  save('born', wall)
  for _, name in ipairs(NUMBERS) do save(name, 0) end
  call('ZADD', LOG, -1, '!' .. state.epoch)
  call('ZADD', TAGS, -1, '!' .. state.epoch)
end

local function keepHistory(untilTime)
  if untilTime + LINGER / 2 <= state.keptUntil then return end
  save('keptUntil', untilTime + LINGER)
  for _, key in ipairs({ META, LOG, TAGS }) do call('PEXPIREAT', key, whole(state.keptUntil)) end
end
keepHistory(wall)

-- What is trimmed away raises a floor, below which everything counts as changed. Rank 0 is the epoch's mark.
local function trim(key, max, floor)
  local excess = call('ZCARD', key) - 1 - max
  if excess <= 0 then return end
  save(floor, tonumber(call('ZRANGE', key, whole(excess), whole(excess), 'WITHSCORES')[2]))
  call('ZREMRANGEBYRANK', key, 1, whole(excess))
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
`;
