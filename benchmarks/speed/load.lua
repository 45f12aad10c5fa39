-- For wrk: posts each body in a folder to all the streams in turn, so that each gets its rows in order.
-- When the time is up it waits for the answers still due, where wrk would drop their work, and prints one line.
-- Arguments: the path with %d for the stream's number, the number of streams, the folder, the number of bodies,
-- the first stream, the seconds.
local ffi = require("ffi")
ffi.cdef("typedef struct { long seconds, microseconds; } moment; int gettimeofday(moment *, void *);")

local moment, NEVER_MS = ffi.new("moment"), 10 ^ 7
local path, streams, at, seconds, started
local bodies, sent, answered, failed = {}, 0, 0, 0

local function elapsed()
  ffi.C.gettimeofday(moment, nil)
  local now = tonumber(moment.seconds) + tonumber(moment.microseconds) / 1e6
  started = started or now
  return now - started
end

function init(args)
  path, streams, at, seconds = args[1], tonumber(args[2]), tonumber(args[5]), tonumber(args[6])
  for i = 1, tonumber(args[4]) do
    local file = assert(io.open(args[3] .. "/" .. i, "rb"))
    local body = file:read("*a")
    file:close()
    bodies[i] = " HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\nContent-Length: " .. #body .. "\r\n\r\n" .. body
  end
end

local function finish_if_drained()
  if answered == sent and elapsed() > seconds then
    print(string.format("result %d %d %d", answered, 1e6 * elapsed(), failed))
    os.exit(0)
  end
end

function delay()
  if elapsed() > seconds then
    finish_if_drained()
    return NEVER_MS
  end
  sent = sent + 1
  return 0
end

function request()
  at = at + 1
  return "POST " .. string.format(path, at % streams) .. bodies[math.floor(at / streams) % #bodies + 1]
end

function response(status, _, body)
  answered = answered + 1
  -- A request for many streams is answered with 200 even if its entries are refused.
  if status ~= 200 or string.find(string.sub(body, 1, 400), '"detail"', 1, true) then failed = failed + 1 end
end
