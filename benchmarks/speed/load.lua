-- For wrk: posts each body in a folder to all the streams in turn, so that each gets its rows in order, and prints one line of results.
-- Arguments: the path with %d for the stream's number, the number of streams, the folder, the number of bodies, the first stream.
local path, streams, bodies, at = nil, nil, {}, 0

function init(args)
  path, streams, at = args[1], tonumber(args[2]), tonumber(args[5])
  for i = 1, tonumber(args[4]) do
    local file = assert(io.open(args[3] .. "/" .. i, "rb"))
    local body = file:read("*a")
    file:close()
    bodies[i] = " HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\nContent-Length: " .. #body .. "\r\n\r\n" .. body
  end
end

function request()
  at = at + 1
  return "POST " .. string.format(path, at % streams) .. bodies[math.floor(at / streams) % #bodies + 1]
end

function done(summary)
  local errors = summary.errors
  local failed = errors.connect + errors.read + errors.write + errors.status + errors.timeout
  print(string.format("result %d %d %d", summary.requests, summary.duration, failed))
end
