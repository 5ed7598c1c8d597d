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
  if not lengths[kind] then return kind == 'none' and 0 or 65536 end
  local length, sample = redis.call(lengths[kind], key), samples[kind]
  if not sample or length == 0 then return 64 + length end
  return 64 + length * (32 + #cmsgpack.pack(redis.call(sample[1], key, unpack(sample, 2))) / math.min(length, 5))
end

local sizes = {}
for i = 2, #ARGV do sizes[i - 1] = size(ARGV[i]) end
return sizes
