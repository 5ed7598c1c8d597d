# Dalli, which speaks the binary protocol.
require "dalli"

def same(got, want)
  raise "#{got.inspect} is not #{want.inspect}" unless got == want
end

cache = Dalli::Client.new(ENV.fetch("MEMCACHED"), socket_timeout: 30)
values = (0...100).to_h { |i| ["k#{i}", { number: i }] }
cache.multi { values.each { |key, value| cache.set(key, value) } }
same cache.get_multi(*values.keys, "none"), values
cache.cas("k7") { |old| old.merge(seen: true) }
same cache.get("k7"), { number: 7, seen: true }
same [cache.incr("n", 1, 0, 41), cache.incr("n")], [41, 42]
same cache.fetch("lazy") { "made" }, "made"
same cache.stats.values.first["curr_items"], "102"
cache.flush
same cache.get_multi(*values.keys), {}
puts "passed #{Dalli::VERSION}"
