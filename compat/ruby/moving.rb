# Sidekiq's producer or, when sidekiq loads it, its worker. moving_test.go describes the ledger.
require "sidekiq"
require "sidekiq/api"

Redis.silence_deprecations = true
Sidekiq.logger.level = Logger::WARN

def ledger
  Thread.current[:ledger] ||= Redis.new(url: ENV.fetch("LEDGER_URL"))
end

Sidekiq.error_handlers << ->(error, _context) { ledger.rpush("errors", error.inspect) }

class Count
  include Sidekiq::Worker

  def perform(number)
    ledger.rpush("runs", number)
    ledger.blpop("permits")
  end
end

unless Sidekiq.server?
  begin
    until (number = ledger.blpop("orders").last) == "end"
      Count.perform_async(number)
    end
    sleep 0.02 until Sidekiq::Queue.new.size.zero?
    stats = Sidekiq::Stats.new
    raise "left over: #{stats.inspect}" unless [stats.failed, stats.retry_size, stats.dead_size].all?(0)
    puts "passed"
  rescue => error
    ledger.rpush("errors", error.inspect)
    raise
  end
end
