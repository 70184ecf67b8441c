import { ENTRIES } from './entries.js';
import { HISTORY } from './history.js';
import { OPERATIONS } from './operations.js';
import { READ_LEASES } from './read-leases.js';

/**
 * All that keepfresh does in Redis. One call runs a batch of operations and returns the log since the caller's
 * position. It touches only the keys that it is given, and runs on Lua 5.1 and 5.4. docs/redis.md describes the
 * protocol and the stored format.
 */
export const SCRIPT: string = `${HISTORY}${ENTRIES}${OPERATIONS}${READ_LEASES}
-- Writes that began with their call come in the order of those calls, and so do not overtake each other.
for _, op in ipairs(request.operations) do
  if op.inOrder then checkPuts(op) end
end
-- Changes run first, so that every other result holds at the position in the reply.
local results, startedAt = {}, state.position
for _, changes in ipairs({ true, false }) do
  for i, op in ipairs(request.operations) do
    if (op.op == 'commit') == changes then results[i] = operations[op.op](op) end
  end
end

local news = { epoch = state.epoch, position = state.position, time = micros, results = results, began = isNewEpoch }
local since = request.position
news.reset = request.epoch ~= state.epoch or state.cleared > since or state.logFloor > since
if not news.reset and state.position > since then
  news.names = call('ZRANGEBYSCORE', LOG, since + 1, '+inf', 'LIMIT', 0, MAX_NEWS)
  news.reset = #news.names == MAX_NEWS or #table.concat(news.names) > MAX_REPLY
end
-- The time of the last change, which sorts before its names.
if news.reset then news.names = call('ZRANGEBYSCORE', LOG, state.position, state.position, 'LIMIT', 0, 1) end
news.leases = settleReadLeases(startedAt)
reply[1] = cjson.encode(news)
return reply
`;
