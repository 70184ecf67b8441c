/**
 * The script's record of read leases. It is a field of the epoch's own hash, so it cannot be lost without that. Each
 * holder has the position that it has acknowledged, and the end of its lease.
 */
export const READ_LEASES: string = `
local function readHolders()
  local parsed, holders = pcall(cjson.decode, not isNewEpoch and fields[5] or '{}')
  local live = {}
  for owner, holder in pairs(parsed and type(holders) == 'table' and holders or {}) do
    if holder[2] > wall then live[owner] = holder end
  end
  return live
end

local function leastAcknowledged(holders, except)
  local least, ends = state.position, wall
  for owner, holder in pairs(holders) do
    if owner ~= except and holder[1] < state.position then
      least, ends = math.min(least, holder[1]), math.max(ends, holder[2])
    end
  end
  return least, ends
end

local function announce(kind, position)
  try('PUBLISH', 'keepfresh:' .. string.match(META, '({[^{}]*}):meta$'), table.concat({ kind, state.epoch, whole(position) }, ' '))
end

-- Notes what the caller has acknowledged, and says whom its writes must wait for. "startedAt" is the position before
-- its own changes.
local function settleReadLeases(startedAt)
  local known = tonumber(fields[4]) or 0
  local longest = math.max(known, request.longest or 0)
  if longest == 0 then return nil end
  if isNewEpoch or longest > known then save('longest', longest) end

  local holders, owner = readHolders(), request.nonce
  local before = leastAcknowledged(holders)
  if holders[owner] or request.lease then
    local own = holders[owner] or { -1, 0 }
    -- A caller that serves nothing until it has this reply acknowledges all that the reply holds.
    local applied = request.paused and state.position or request.epoch == state.epoch and request.position or -1
    own = { math.max(own[1], applied), math.max(own[2], wall + (request.lease or 0)) }
    holders[owner] = not request.leaving and own or nil
    if next(holders) then save('holders', cjson.encode(holders)) else call('HDEL', META, 'holders') end
  end

  local acknowledged, ends = leastAcknowledged(holders, owner)
  local all = leastAcknowledged(holders)
  if state.position > startedAt and acknowledged < state.position then
    announce('changed', state.position)
  elseif all > before then
    announce('acknowledged', all)
  end
  -- Holders of the epoch before this one are unknown, and cannot acknowledge.
  local unknown = math.max(0, state.born + longest - wall)
  local behind = holders[owner] ~= nil and holders[owner][1] < state.position
  return { longest = longest, acknowledged = acknowledged, left = ends - wall, unknown = unknown, behind = behind }
end
`;
