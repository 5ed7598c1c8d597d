-- Makes changes if a lock is held, and says of each whether it did nothing since its key existed.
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
---@return boolean existed
local function adopt(db, key, ttl, old, staged, form, ...)
  redis.call('SELECT', db)
  local exists = redis.call('EXISTS', key) == 1
  if exists and old == 'stays' then return true end
  redis.call('SELECT', last)
  if form ~= '' then build(staged, form, table.concat({...})) end
  if redis.call('EXISTS', staged) == 0 then error('UNSTAGED', 0) end
  redis.call('SELECT', db)
  if exists and old == 'goes' then
    redis.call('UNLINK', key)
  elseif exists then
    redis.call('RENAME', key, old)
    transfer(old, db, last)
  end
  redis.call('SELECT', last)
  if ttl == '0' then redis.call('PERSIST', staged) elseif ttl ~= '-1' then redis.call('PEXPIRE', staged, ttl) end
  transfer(staged, last, db)
  redis.call('RENAME', staged, key)
  return false
end

local existed, at, n = {}, 4, 0
while ARGV[at] do
  local to, found = at + ARGV[at], false
  if ARGV[at + 1] == 'adopt' then
    found = adopt(unpack(ARGV, at + 2, to))
  else
    local reply = redis.pcall(unpack(ARGV, at + 1, to))
    found = type(reply) == 'table' and reply.err
    if found and not found:find('^BUSYKEY') then return reply end
  end
  at, n = to + 1, n + 1
  existed[n] = found and 'y' or 'n'
end
return table.concat(existed)
