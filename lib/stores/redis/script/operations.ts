/** What a call of the script can ask for. */
export const OPERATIONS: string = `
local operations = {}

local room = MAX_REPLY

-- With a token it takes the lease on an entry that is absent. With "held" it leaves out the entry of that id.
function operations.get(op)
  if room <= 0 then return 'later' end
  if op.held and request.epoch == state.epoch and request.position == state.position then return 'held' end
  local key = KEYS[op.key]
  local meta = find(key, op.variant, op.now)
  if meta and meta.id == op.held then return 'held' end
  local data = meta and call('HGET', key, 'd' .. op.variant)
  if meta and not data then remove(key, op.variant) end
  if not data then return op.token and not holderOf(KEYS[op.lease]) and takeLease(op, state) and 'leased' or false end
  if meta.tti > 0 and not op.peek and not full then writeMeta(op, meta, op.now) end
  reply[#reply + 1] = data
  room = room - #data - #table.concat(meta.tags)
  return { meta = meta, left = meta.deadline - wall, data = #reply - 1 }
end

-- With a token it also gives that lease up.
function operations.set(op)
  if op.token then operations.renew(op) end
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
  elseif not full then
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

-- A load that a write has overtaken will not be stored, so nobody waits for it.
function operations.lease(op)
  local key = KEYS[op.lease]
  local holder = holderOf(key)
  local busy = holder and holder.owner ~= op.owner and not keyChanged(op.name, holder)
  if busy and not tagsChanged(op.tags, holder.position) then return { holder = holder.token } end
  takeLease(op, op.ticket)
  return { present = find(KEYS[op.key], op.variant, op.now) ~= nil }
end

-- With 0 ms it gives the lease up.
function operations.renew(op)
  local holder = holderOf(KEYS[op.lease])
  return holder ~= nil and holder.token == op.token and call('PEXPIRE', KEYS[op.lease], whole(op.ms)) == 1
end

function operations.scan(op)
  local page, names = try('ZSCAN', INDEX, op.cursor, 'COUNT', whole(op.count)), {}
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
`;
