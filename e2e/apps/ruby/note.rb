# frozen_string_literal: true

require 'sidekiq'

# Sidekiq 6.4 calls the Redis gem in ways that the gem warns of.
Redis.silence_deprecations = true if Redis.respond_to?(:silence_deprecations=)

# A job that leaves its number in a list, so that the runs can be counted.
class Note
  include Sidekiq::Worker

  def perform(name, number)
    Sidekiq.redis { |redis| redis.rpush(name, number) }
  end
end
