-- Makes changes if a lock is held, and lists by number those that did nothing since their keys existed.
-- ARGV has the last database, the lock and its token. Then each change is a count and so many words.
local last = ARGV[1]
if redis.call('GET', ARGV[2]) ~= ARGV[3] then return false end

-- transfer takes a key from one database to another, and leaves the script in the second.
---@param key string
---@param from string
---@param to string
local function transfer(key, from, to)
  redis.call('SELECT', from)
  if from ~= to and redis.call('MOVE', key, to) == 0 then error('ERR the name of a copy is taken', 0) end
  redis.call('SELECT', to)
end

-- build makes a staged copy, and leaves none if it fails.
---@param staged string
---@param form 'dump'|'type'
---@param data string
local function build(staged, form, data)
  if form == 'dump' then return redis.call('RESTORE', staged, 60000, data) end
  local ok, problem = pcall(writePieces, staged, data)
  if ok then return redis.call('PEXPIRE', staged, 60000) end
  redis.call('UNLINK', staged)
  error(problem, 0)
end

-- adopt gives a staged copy its real name, and builds it first if it has a form. It touches the key
-- that exists only once the copy is whole.
---@param db string
---@param key string
---@param ttl string
---@param old string 'stays', 'goes', or the name that it is kept as
---@param staged string
---@param form ''|'dump'|'type'
---@param ... string
---@return table|integer reply
local function adopt(db, key, ttl, old, staged, form, ...)
  redis.call('SELECT', db)
  local exists = redis.call('EXISTS', key) == 1
  if exists and old == 'stays' then return {err = 'BUSYKEY'} end
  redis.call('SELECT', last)
  if form ~= '' then build(staged, form, table.concat({...})) end
  local isStaged = redis.call('EXISTS', staged) == 1
  if not isStaged and form ~= 'type' then error('UNSTAGED', 0) end
  if not isStaged then -- a hash whose fields have all expired
    redis.call('SELECT', db)
    return old == 'goes' and redis.call('UNLINK', key) or 0
  end
  -- These two change nothing, and fail now if they would later.
  if db ~= last then redis.call('MOVE', KEYS[1], db) end
  redis.call('RENAME', staged, staged)
  if ttl == '0' then redis.call('PERSIST', staged) elseif ttl ~= '-1' then redis.call('PEXPIRE', staged, ttl) end
  redis.call('SELECT', db)
  if exists and old == 'goes' then
    redis.call('UNLINK', key)
  elseif exists then
    redis.call('RENAME', key, old)
    transfer(old, db, last)
  end
  transfer(staged, last, db)
  return redis.call('RENAME', staged, key)
end

local words, try, existed, at, n = ARGV, redis.pcall, {}, 4, 0

-- failed notes a change whose key existed, and raises any other error.
---@param problem string
local function failed(problem)
  if not problem:find('^BUSYKEY') then error(problem, 0) end
  existed[#existed + 1] = n
end

while words[at] do
  local to, name = at + words[at], words[at + 1]
  if name == 'add' then -- many keys, each with a lifetime and a dump
    for i = at + 2, to, 3 do
      local problem = try('RESTORE', words[i], words[i + 1], words[i + 2]).err
      if problem then failed(problem) end
      n = n + 1
    end
  else
    local reply = name == 'adopt' and adopt(unpack(words, at + 2, to)) or try(unpack(words, at + 1, to))
    if type(reply) == 'table' and reply.err then failed(reply.err) end
    n = n + 1
  end
  at = to + 1
end
return existed
