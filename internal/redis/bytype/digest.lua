-- digestPiece adds a piece to the sums in its state. They are the same for the same content on any
-- server, however that cuts it into pieces and in whatever order it gives a set.
---@param key string
---@param state State|{sums: number[], position: integer}
local function digestPiece(key, state)
  state.sums, state.position = state.sums or {0, 0, 0}, state.position or 0
  local function sum(...)
    local hash = redis.sha1hex(cmsgpack.pack(...))
    for i = 1, 3 do state.sums[i] = (state.sums[i] + tonumber(hash:sub(12 * i - 11, 12 * i), 16)) % 2 ^ 48 end
  end
  local isRead, _, commands = pcall(readPiece, key, state)
  if not isRead then -- only its dump tells all, less the server's version and a checksum
    state.sums, state.at = {0, 0, 0}, nil
    return sum(redis.call('DUMP', key):sub(1, -11))
  end
  for _, command in ipairs(commands) do
    local name, values = command[1], command[2]
    if name == 'SADD' then
      for i = 1, #values do sum(name, values[i]) end
    elseif name == 'HSET' or name == 'ZADD' then
      for i = 1, #values, 2 do sum(name, name == 'ZADD' and tonumber(values[i]) or values[i], values[i + 1]) end
    elseif name == 'RPUSH' or name == 'APPEND' then
      for i = 1, #values do sum(name, state.position + i, values[i]) end
      state.position = state.position + #values
    elseif name == 'XCLAIM' then -- without the time since its delivery
      sum(name, unpack(values, 1, #values - 2))
    elseif not command[3] then
      sum(name, values)
    end
  end
end
