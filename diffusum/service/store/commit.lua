-- Commits one batch to one shard, all or nothing for each stream. It compares and stores; it computes nothing.
-- A script that fails midway is not rolled back, so everything is read and decided before the first write.
--
-- KEYS     see ShardKeys
-- ARGV[1]  the batch's number, rising for each writer
-- ARGV[2]  JSON: limits, and for some streams (by position) their events, deadline and whether they are alerting
-- ARGV[3]  the version that each stream must still have, 16 bytes each; zeros if it must not exist
-- then     the streams' ids
-- then     their new records; '' to check only, '-' to delete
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
local expected = ARGV[3]
local count = #expected / 16
local streams = {unpack(ARGV, 4, 3 + count)}
local sub, absent = string.sub, string.rep('\0', 16)
local current = redis.call('HMGET', states, unpack(streams))
local room
local verdicts, writes, created, deleted = {}, {}, {}, {}
local arguments, written = ARGV, 0
for i = 1, count do
  local id, old, record = streams[i], current[i], arguments[3 + count + i]
  local verdict = 'D'
  if (old and sub(old, 1, 16) or absent) ~= sub(expected, 16 * i - 15, 16 * i) then
    verdict = 'C'
  elseif record == '-' then
    deleted[#deleted + 1] = id
  elseif record ~= '' then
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
      writes[written + 1], writes[written + 2] = id, record
      written = written + 2
    end
  end
  verdicts[i] = verdict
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
