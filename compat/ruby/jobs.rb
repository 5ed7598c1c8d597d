# Sidekiq. Run by itself, this enqueues jobs and starts a worker that loads it again.
require "sidekiq"
require "sidekiq/api"
require "timeout"

Sidekiq.options[:poll_interval_average] = 0.2

class Square
  include Sidekiq::Worker

  def perform(n)
    Sidekiq.redis { |r| r.set("square:#{n}", n * n) }
  end
end

unless Sidekiq.server?
  queues = %w[high default low]
  worker = spawn("sidekiq", "-r", File.expand_path(__FILE__), "-c", "3", *queues.flat_map { |q| ["-q", q] })
  begin
    Timeout.timeout(120) do
      sleep 0.1 until Sidekiq::ProcessSet.new.size == 1 # its heartbeat is a transaction
      30.times { |n| Square.set(queue: queues[n % 3]).perform_async(n) }
      Square.perform_in(0.1, 30)
      want = (0..30).map { |n| (n * n).to_s }
      sleep 0.1 until Sidekiq.redis { |r| r.mget((0..30).map { |n| "square:#{n}" }) } == want
    end
  ensure
    Process.kill("TERM", worker)
    Process.wait(worker)
  end
  stats = Sidekiq::Stats.new
  raise "the worker failed" unless $?.success?
  raise "left over: #{stats.inspect}" unless [stats.enqueued, stats.scheduled_size, stats.retry_size, stats.processes_size].all?(0)
  raise "miscounted: #{stats.inspect}" unless [stats.processed, stats.failed] == [31, 0]
  puts "passed #{Sidekiq::VERSION}"
end
