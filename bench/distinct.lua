-- For wrk: no URL twice.
local count = 0

function request()
  count = count + 1
  return wrk.format(nil, wrk.path .. count)
end
