# frozen_string_literal: true

# Rails' cache stores, and Sidekiq. See ../README.md.

require 'active_support'
require 'active_support/cache'
require 'active_support/core_ext/numeric/time'
require_relative 'note'

# No check flushes this database. The worker is connected to the other node.
ENV['REDIS_URL'], WORKER_URL = ARGV.map { |port| "redis://127.0.0.1:#{port}/9" }

# Rails turns a failure into a miss unless it is told otherwise, and waits for only a second.
CACHE = ActiveSupport::Cache.lookup_store(
  :redis_cache_store,
  url: "redis://127.0.0.1:#{ARGV[0]}", namespace: 'rails', read_timeout: 30,
  error_handler: ->(exception:, **) { raise exception }
)

DALLI = ActiveSupport::Cache.lookup_store(:mem_cache_store, "127.0.0.1:#{ENV.fetch('MEMCACHED_PORT')}")

def expect(what, actual, expected)
  raise "#{what}: #{actual.inspect} is not #{expected.inspect}" unless actual == expected
end

def check_single_values(name)
  expect 'fetch', [1, 2].map { |n| CACHE.fetch(name) { n } }, [1, 1]
  expect 'unless_exist', CACHE.write(name, 3, unless_exist: true), false
  expect 'increment', [2, 3].map { |n| CACHE.increment("#{name}:count", n, expires_in: 10.minutes) }, [2, 5]
end

def check_expiry(name)
  # Rails checks the deadline itself unless the value is raw.
  CACHE.write("#{name}:brief", 'x', raw: true, expires_in: 0.2.seconds)
  deadline = Time.now + 60
  sleep 0.02 while CACHE.read("#{name}:brief", raw: true) && Time.now < deadline
  expect 'expiry', CACHE.read("#{name}:brief", raw: true), nil
end

def check_many_values(name)
  values = (10..39).to_h { |n| ["#{name}:#{n}", [n]] }
  CACHE.write_multi(values)
  expect 'read_multi', CACHE.read_multi(*values.keys), values
  CACHE.delete_matched("#{name}:1*")
  expect 'after delete_matched', CACHE.read_multi(*values.keys).size, 20
  CACHE.clear
  expect 'after clear', CACHE.read_multi(*values.keys), {}
end

def check_rails(name)
  check_single_values(name)
  check_expiry(name)
  check_many_values(name)
end

def check_dalli(name)
  expect 'fetch', [1, 2].map { |n| DALLI.fetch(name) { n } }, [1, 1]
  DALLI.write("#{name}:count", 1, raw: true)
  expect 'increment', DALLI.increment("#{name}:count", 2), 3
  values = (10..39).to_h { |n| ["#{name}:#{n}", [n]] }
  DALLI.write_multi(values)
  DALLI.delete("#{name}:10")
  expect 'read_multi', DALLI.read_multi(*values.keys), values.except("#{name}:10")
end

def start_worker
  command = ['setpriv', '--pdeathsig=KILL', 'sidekiq', '--require', "#{__dir__}/note.rb"]
  spawn({ 'REDIS_URL' => WORKER_URL }, *command, in: File::NULL, out: File::NULL)
end

def runs(name)
  Sidekiq.redis { |redis| redis.lrange(name, 0, -1) }.map(&:to_i).sort
end

def check_sidekiq(name)
  @worker ||= start_worker
  10.times { |number| Note.perform_async(name, number) }
  deadline = Time.now + 60
  sleep 0.02 while runs(name).size < 10 && Time.now < deadline
  expect 'the runs', runs(name), (0..9).to_a
end

$stdout.sync = true
puts 'rails dalli sidekiq'
$stdin.each_line do |line|
  layer, name = line.split
  send("check_#{layer}", name)
  puts 'ok'
rescue StandardError => e
  puts "error #{e.inspect.split.join(' ')}"
end
