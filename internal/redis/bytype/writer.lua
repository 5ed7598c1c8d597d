local features = {HPEXPIREAT = "the lifetimes of a hash's fields", XCFGSET = "a stream's settings for idempotent ids"}

-- writePieces adds to a key. If it raises an error, the key may be partly written.
---@param key string
---@param pieces string
local function writePieces(key, pieces)
  local at, commands = 0, nil
  repeat
    at, commands = cmsgpack.unpack_one(pieces, at)
    for _, command in ipairs(commands) do
      local name, values, reply = command[1], command[2], nil
      if command[3] and not redis.REDIS_VERSION_NUM then
        reply = 0
      elseif name == 'XGROUP' then
        reply = redis.pcall(name, values[1], key, unpack(values, 2))
      else
        reply = redis.pcall(name, key, unpack(values))
      end
      if type(reply) == 'table' and reply.err then
        local lacks = reply.err:lower():find('unknown.*command') and features[name]
        error(lacks and 'ERR this server cannot hold ' .. lacks or reply.err, 0)
      end
    end
  until at == -1
end
