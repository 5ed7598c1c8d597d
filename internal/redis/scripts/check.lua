-- This goes ahead of a script under scripts: checked, as one line with no comments. It gives the name
-- redis to a table whose call and pcall refuse a key that is not sure to be on the script's shard.
-- The words in capitals between @ signs are filled in by checked.go.
local redis = (function(real)
  local find, sub, lower, remove, type = string.find, string.sub, string.lower, table.remove, type

  -- The proxy has added to ARGV the pins, the hash tag's characters, and how the databases are placed.
  local count, databases, marks, pins = tonumber(remove(ARGV)), remove(ARGV), remove(ARGV), {}
  for i = 2 * count, 1, -1 do pins[i] = remove(ARGV) end

  local function pinOf(text)
    for i = 1, #pins, 2 do
      if sub(text, 1, #pins[i]) == pins[i] then return tonumber(pins[i + 1]) end
    end
  end

  -- As topology.Layout.HomeOf: a pin's number, or else a tag's text.
  local function homeOf(key)
    local tag, open = key, marks ~= '' and find(key, sub(marks, 1, 1), 1, true)
    local close = open and find(key, sub(marks, 2), open + 1, true)
    if close and close > open + 1 then tag = sub(key, open + 1, close - 1) end
    return count > 0 and (pinOf(key) or pinOf(tag)) or tag
  end

  -- The script may change KEYS.
  local first, declared, homes = KEYS[1], {}, nil
  for i = 1, #KEYS do declared[KEYS[i]] = true end

  local function isStray(key)
    if type(key) == 'number' then key = tostring(key) end
    if type(key) ~= 'string' or declared[key] then return false end
    if not homes then
      homes = {}
      for name in pairs(declared) do homes[homeOf(name)] = true end
    end
    return not homes[homeOf(key)]
  end

  local function firstStray(keys, from)
    for i = from, #keys do
      if isStray(keys[i]) then return keys[i] end
    end
  end

  local function strayOf(name, key, ...)
    if type(name) ~= 'string' then return end
    local word = ' ' .. lower(name) .. ' '
    if databases ~= 'alike' then
      local leaves = find(' select move swapdb flushall ', word, 1, true)
      if word == ' copy ' then
        for i, arg in ipairs({...}) do leaves = leaves or i > 1 and lower(arg) == 'db' end
      end
      if leaves then return '*', true end
      if databases == 'pinned' then return end
    end
    if find('@ONE@', word, 1, true) then return isStray(key) and key end
    if find('@NONE@', word, 1, true) then return end
    if find('@ALL@', word, 1, true) then return firstStray({key, ...}, 1) end
    if find('@TWO@', word, 1, true) then return firstStray({key, (...)}, 1) end
    if find('@DATABASE@', word, 1, true) then return '*', true end
    if key == nil then return end
    if find(' sort sort_ro ', word, 1, true) then
      local args = {...}
      for i = 2, #args do
        local start = type(args[i]) == 'string' and find(' by get ', ' ' .. lower(args[i - 1]) .. ' ', 1, true) and string.match(args[i], '^.-%*')
        if start and isStray(start) then return args[i] end
      end
    end
    local keys = real.pcall('COMMAND', 'GETKEYS', name, key, ...)
    if not keys.err then return firstStray(keys, 1) end
    if not find(keys.err, 'no key arg', 1, true) and not find(keys.err, 'Invalid', 1, true) then return isStray(key) and key end
  end

  -- ReadStray reads the error.
  local function hex(key)
    return (string.gsub(sub(key, 1, 80), '.', function(c) return string.format('%02x', string.byte(c)) end))
  end

  local function run(...)
    local key, isEveryKey = strayOf(...)
    if not key then return real.pcall(...) end
    return {err = 'CROSSSHARD undeclared ' .. (isEveryKey and 'keys ' or 'key ') .. hex(key) .. (first and ' beside ' .. hex(first) or '') .. ' .'}
  end

  -- Redis 7 writes in the error's table the line that raised it, which would be this one.
  local function call(...)
    local reply = run(...)
    if type(reply) ~= 'table' or not reply.err then return reply end
    if not real.REDIS_VERSION_NUM then error(reply.err, 0) end
    local line = tonumber(string.match(select(2, pcall(error, '', 3)), ':(%d+):'))
    error(setmetatable(reply, {__newindex = function(t, field, value) rawset(t, field, field == 'line' and line or value) end}))
  end

  return setmetatable({call = call, pcall = run}, {__index = real})
end)(redis);
