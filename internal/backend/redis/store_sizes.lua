-- Estimates the bytes of the keys in ARGV, after the first, from their lengths and a few members.
local lengths = {string = 'STRLEN', list = 'LLEN', set = 'SCARD', zset = 'ZCARD', hash = 'HLEN', stream = 'XLEN'}
local samples = {
  list = {'LRANGE', 0, 4}, set = {'SRANDMEMBER', 5}, zset = {'ZRANGE', 0, 4},
  hash = {'HRANDFIELD', 5, 'WITHVALUES'}, stream = {'XRANGE', '-', '+', 'COUNT', 5},
}

---@param key string
---@return integer
local function size(key)
  local kind = redis.call('TYPE', key).ok
  if kind == 'none' then return 0 end
  local length, sample = redis.call(lengths[kind], key), samples[kind]
  if not sample or length == 0 then return 64 + length end
  return 64 + length * (32 + #cmsgpack.pack(redis.call(sample[1], key, unpack(sample, 2))) / math.min(length, 5))
end

local sizes = {}
for i = 2, #ARGV do
  local ok, bytes = pcall(size, ARGV[i]) -- which fails for a module's type, or a command that is denied
  sizes[i - 1] = ok and bytes or 65536 * redis.call('EXISTS', ARGV[i])
end
return sizes
