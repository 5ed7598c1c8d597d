-- A piece is a few parts, each a packed list of commands that lack their key. A command is a name, its
-- arguments, and whether it only sets counters that Redis 6 does not have. Parts are short, since
-- their elements' sizes are not known until they have been read.
local pieceBytes, maxParts, firstCount, maxCount, maxArguments = 262144, 16, 8, 125, 4000

---@alias Add fun(name: string, arguments: table, onlyCounts?: boolean)
---@alias State {kind: string, count: integer, at?: integer|string}

-- A reader adds a part's commands, and returns where the next starts, or nil after the last.
---@type table<string, fun(key: string, state: State, add: Add): integer|string|nil>
local readers = {}

---@param add Add
---@param name string
---@param values table
local function addAll(add, name, values)
  for first = 1, #values, maxArguments do
    add(name, {unpack(values, first, math.min(first + maxArguments - 1, #values))})
  end
end

function readers.string(key, state, add)
  local at = state.at or 0
  local text = redis.call('GETRANGE', key, at, at + pieceBytes - 1)
  add(at == 0 and 'SET' or 'APPEND', {text})
  return #text == pieceBytes and at + pieceBytes or nil
end

function readers.list(key, state, add)
  local at = state.at or 0
  local items = redis.call('LRANGE', key, at, at + state.count - 1)
  addAll(add, 'RPUSH', items)
  return #items == state.count and at + #items or nil
end

-- Scores stay text, in which a server gives them exactly.
function readers.zset(key, state, add)
  local at = state.at or 0
  local items = redis.call('ZRANGE', key, at, at + state.count - 1, 'WITHSCORES')
  for i = 1, #items, 2 do items[i], items[i + 1] = items[i + 1], items[i] end
  addAll(add, 'ZADD', items)
  return #items == 2 * state.count and at + state.count or nil
end

-- scan skips empty pages, so that a first part makes the key.
---@param command string
---@param key string
---@param state State
---@return string[], string?
local function scan(command, key, state)
  local page = {state.at or '0'}
  repeat page = redis.call(command, key, page[1], 'COUNT', state.count) until page[1] == '0' or #page[2] > 0
  return page[2], page[1] ~= '0' and page[1] or nil
end

function readers.set(key, state, add)
  local members, cursor = scan('SSCAN', key, state)
  addAll(add, 'SADD', members)
  return cursor
end

function readers.hash(key, state, add)
  local items, cursor = scan('HSCAN', key, state)
  addAll(add, 'HSET', items)
  for first = 1, #items, maxArguments do
    local names = {}
    for i = first, math.min(first + maxArguments - 1, #items), 2 do names[#names + 1] = items[i] end
    local times = redis.pcall('HPEXPIRETIME', key, 'FIELDS', #names, unpack(names))
    if times.err and not times.err:lower():find('unknown.*command') then error(times.err, 0) end
    for i, time in ipairs(times) do
      if time ~= -1 then add('HPEXPIREAT', {string.format('%.0f', math.max(time, 1)), 'FIELDS', 1, names[i]}) end
    end
  end
  return cursor
end

---@param list table
---@return table
local function named(list)
  local values = {}
  for i = 1, #list, 2 do values[list[i]] = list[i + 1] end
  return values
end

-- sortable pads a stream id, whose halves are too large for Lua's numbers.
---@param id string
---@return string
local function sortable(id)
  local ms, serial = id:match('(%d+)%-(%d+)')
  return string.rep('0', 20 - #ms) .. ms .. string.rep('0', 20 - #serial) .. serial
end

---@param key string
---@param info table
---@param groups table[]
---@param add Add
local function beginStream(key, info, groups, add)
  if (info['iids-tracked'] or 0) > 0 then error("ERR a stream's idempotent ids can be copied only in its dump", 0) end
  add('XGROUP', {'CREATE', 'ringproxy', '0', 'MKSTREAM'})
  add('XGROUP', {'DESTROY', 'ringproxy'})
  if (info['idmp-duration'] or 100) ~= 100 or (info['idmp-maxsize'] or 100) ~= 100 then
    add('XCFGSET', {'IDMP-DURATION', info['idmp-duration'], 'IDMP-MAXSIZE', info['idmp-maxsize']})
  end
  for _, group in ipairs(groups) do
    add('XGROUP', {'CREATE', group.name, group['last-delivered-id']})
    for _, consumer in ipairs(redis.call('XINFO', 'CONSUMERS', key, group.name)) do
      add('XGROUP', {'CREATECONSUMER', group.name, named(consumer).name})
    end
  end
end

---@param info table
---@param groups table[]
---@param add Add
local function endStream(info, groups, add)
  local last = info['last-generated-id']
  add('XSETID', {last})
  if info['entries-added'] then
    add('XSETID', {last, 'ENTRIESADDED', info['entries-added'], 'MAXDELETEDID', info['max-deleted-entry-id']}, true)
  end
  for _, group in ipairs(groups) do
    if group['entries-read'] then
      add('XGROUP', {'SETID', group.name, group['last-delivered-id'], 'ENTRIESREAD', group['entries-read']}, true)
    end
  end
end

-- An id can be pending after its entry has gone, but only an entry can be claimed. So a part is a
-- range of ids, in which a stand-in is added for each such entry, claimed, and removed as it was.
function readers.stream(key, state, add)
  local info, groups = named(redis.call('XINFO', 'STREAM', key)), redis.call('XINFO', 'GROUPS', key)
  for i, group in ipairs(groups) do groups[i] = named(group) end
  if not state.at then beginStream(key, info, groups, add) end
  local from, byID, order, limit = state.at and '(' .. state.at or '-', {}, {}, nil
  local function gather(list, take)
    for i, item in ipairs(list) do
      local id = sortable(item[1])
      if not byID[id] then byID[id], order[#order + 1] = {id = item[1]}, id end
      take(byID[id], item)
      if i == state.count and (not limit or id < limit) then limit = id end
    end
  end
  gather(redis.call('XRANGE', key, from, '+', 'COUNT', state.count), function(entry, item) entry.fields = item[2] end)
  for _, group in ipairs(groups) do
    gather(redis.call('XPENDING', key, group.name, from, '+', state.count), function(entry, item)
      if item[2] == '' and item[3] < 0 then error("ERR a stream's released entries can be copied only in its dump", 0) end
      entry[#entry + 1] = {group.name, item[2], 0, item[1], 'RETRYCOUNT', item[4], 'FORCE', 'JUSTID', 'IDLE', item[3]}
    end)
  end
  table.sort(order)
  local first = info['first-entry'] and sortable(info['first-entry'][1])
  for _, id in ipairs(order) do
    if limit and id > limit then break end
    local entry = byID[id]
    add('XADD', {entry.id, unpack(entry.fields or {'', ''})})
    for _, claim in ipairs(entry) do add('XCLAIM', claim) end
    if not first or id < first then
      add('XTRIM', {'MAXLEN', 0})
    elseif not entry.fields then
      add('XDEL', {entry.id})
    end
  end
  if limit then return byID[limit].id end
  endStream(info, groups, add)
end

-- start returns nil for a key that is missing.
---@param key string
---@return State?
local function start(key)
  local kind = redis.call('TYPE', key).ok
  return kind ~= 'none' and {kind = kind, count = firstCount} or nil
end

-- readPiece returns one, both packed and not, and moves the state on. After the last, that has no at.
---@param key string
---@param state State
---@return string, table[]
local function readPiece(key, state)
  if not readers[state.kind] then error('ERR a key of type ' .. state.kind .. ' can be copied only in its dump', 0) end
  local parts, all, left = {}, {}, pieceBytes
  repeat
    local commands = {}
    state.at = readers[state.kind](key, state, function(...)
      commands[#commands + 1] = {...}
      all[#all + 1] = commands[#commands]
    end)
    local part = cmsgpack.pack(commands)
    state.count = math.max(1, math.min(maxCount, 4 * state.count, math.floor(state.count * pieceBytes / #part)))
    parts[#parts + 1], left = part, left - #part
  until not state.at or left <= pieceBytes / 2 or #parts == maxParts
  return table.concat(parts), all
end

-- resume is start, or else goes on from a packed state.
---@param key string
---@param cursor string
---@return State?
local function resume(key, cursor)
  local state = start(key)
  return state and cursor ~= '' and cmsgpack.unpack(cursor) or state
end

-- readWhole returns all of a key's pieces, or false if it is missing. It stops once past a limit.
---@param key string
---@param limit number
---@return string|false
local function readWhole(key, limit)
  local state, pieces = start(key), {}
  if not state then return false end
  repeat
    pieces[#pieces + 1] = readPiece(key, state)
    limit = limit - #pieces[#pieces]
  until not state.at or limit < 0
  return table.concat(pieces)
end
