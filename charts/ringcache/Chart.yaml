apiVersion: v2
name: ringcache
description: An operator that runs sharded, replicated caches for any Redis client
type: application
version: 0.3.0
appVersion: 0.3.0
kubeVersion: ">=1.30.0-0"
keywords: [cache, redis, operator]
