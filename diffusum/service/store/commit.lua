-- Commits one batch to one shard, all or nothing for each stream. It compares and stores; it computes nothing.
-- A script that fails midway is not rolled back, so everything is read and decided before the first write.
--
-- KEYS     see ShardKeys
-- ARGV[1]  the batch's number, rising for each writer
-- ARGV[2]  JSON: limits, and for some streams (by position) their events, deadline and whether they are alerting
-- ARGV[3]  the streams' ids, one a line
-- ARGV[4]  the version that each must still have, 16 bytes each; zeros if it must not exist
-- ARGV[5]  the size of each new record, as a little-endian uint32; 0 to check only, 1 to delete
-- ARGV[6]  the new records, end to end
--
-- Returns '<the id of the first new event>:<a letter for each stream: Done, Conflict or Full>'.
local states, ids, alerting, deadlines, events, receipt = unpack(KEYS)
local batch = ARGV[1]

local last = redis.call('GET', receipt)
if last then
  local number, result = string.match(last, '^(%d+):(.*)$')
  if number == batch then return result end  -- the reply was lost, and this is the retry
  if tonumber(number) > tonumber(batch) then return redis.error_reply('ERR superseded batch') end
end

local extras = cjson.decode(ARGV[2])
local expected, sizes, records = ARGV[4], ARGV[5], ARGV[6]
local streams = {}
for id in string.gmatch(ARGV[3], '[^\n]+') do streams[#streams + 1] = id end
local sub, absent = string.sub, string.rep('\0', 16)
local current = redis.call('HMGET', states, unpack(streams))
local room
local verdicts, writes, created, deleted = {}, {}, {}, {}
local written, offset = 0, 0
for i, id in ipairs(streams) do
  local old, size = current[i], struct.unpack('<I4', sizes, 4 * i - 3)
  local verdict = 'D'
  if (old and sub(old, 1, 16) or absent) ~= sub(expected, 16 * i - 15, 16 * i) then
    verdict = 'C'
  elseif size == 1 then
    deleted[#deleted + 1] = id
  elseif size > 1 then
    if not old then
      room = (room or extras.max_streams - redis.call('HLEN', states)) - 1
      if room < 0 then
        verdict = 'F'
      else
        created[#created + 1] = '0'
        created[#created + 1] = id
      end
    end
    if verdict == 'D' then
      writes[written + 1], writes[written + 2] = id, sub(records, offset + 1, offset + size)
      written = written + 2
    end
  end
  verdicts[i] = verdict
  if size > 1 then offset = offset + size end
end
if #extras.events > 0 then redis.call('XLEN', events) end  -- fails now, not later, on a key of the wrong type

if written > 0 then redis.call('HSET', states, unpack(writes)) end
if #created > 0 then redis.call('ZADD', ids, unpack(created)) end
if #deleted > 0 then
  redis.call('HDEL', states, unpack(deleted))
  redis.call('ZREM', ids, unpack(deleted))
end
for key, changes in pairs({[alerting] = extras.alerting, [deadlines] = extras.deadlines}) do
  for _, change in ipairs(changes) do
    local i, score = change[1], change[2]
    if verdicts[i] == 'D' then
      if score == cjson.null then redis.call('ZREM', key, streams[i]) else redis.call('ZADD', key, score, streams[i]) end
    end
  end
end
local first
local clock = redis.call('TIME')
local now = string.format('%d.%06d', clock[1], clock[2])
for _, event in ipairs(extras.events) do
  if verdicts[event[1]] == 'D' then
    local id = redis.call('XADD', events, '0-*', 'v', extras.event_format, 't', now, 'e', event[2])
    first = first or id
  end
end
if first then redis.call('XTRIM', events, 'MAXLEN', extras.max_events) end

local result = (first or '0-0') .. ':' .. table.concat(verdicts)
redis.call('SET', receipt, batch .. ':' .. result, 'EX', 3600)
return result
