# Build products stay outside the checkout, so that another clone reuses them.
export RINGCACHE_CACHE ?= $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/ringcache
export CARGO_TARGET_DIR ?= $(RINGCACHE_CACHE)/target
# Each commit is tried with simulation seeds of its own.
export SIMULATION_FIRST_SEED ?= $(shell printf %d 0x$$( (git rev-parse HEAD 2>/dev/null || echo 0) | cut -c1-8))

SCRIPTS = $(shell grep -rlE '^\#!.*sh$$|^\# shellcheck shell' .ci bench cache-server/dashboard client e2e follow fuzz scripts)
BINARIES = $(RINGCACHE_CACHE)/e2e/binaries

.PHONY: demo build test lint generate manual release clients apps soak dashboard e2e chaos simulate fuzz bench
.PHONY: bench-programs profile cluster-up cluster-down
.NOTPARALLEL:

demo:
	@echo "Compiling the cache, the operator and the demo. The first time, this takes a few minutes."
	cargo build --locked --profile trial --no-default-features \
		-p cache-server -p cache-operator -p ringcache-e2e --bin cache-server --bin cache-operator --bin ringcache-demo
	@echo "Running manifests/examples/demo.yaml on local processes. The build is not optimised, so it shows no speed."
	$(CARGO_TARGET_DIR)/trial/ringcache-demo manifests/examples/demo.yaml

# The programs that the tests start.
build:
	cargo build --locked --profile test --workspace --bins --tests

# TESTS narrows the run to the tests with one of these words in their name, as in `make test TESTS=failover`.
test: build
	scripts/need redis-server redis-cli prometheus initdb memcached libmemcached-tools
	scripts/run-tests $(TESTS)
	$(if $(TESTS),,cargo test --locked --workspace --doc)

# Clippy has a build folder of its own, so that it does not lock other builds out.
lint:
	scripts/need rustfmt clippy shellcheck luacheck g++
	cargo fmt --all --check
	cargo clippy --locked --workspace --target-dir $(CARGO_TARGET_DIR)/lint --features ringcache-fuzz/libfuzzer \
		--all-targets --test kind --test clients --test apps -- -D warnings
	shellcheck --external-sources $(SCRIPTS)
	cd script && luacheck --quiet src
	scripts/tool actionlint
	scripts/tool cargo-deny --locked check licenses sources
	scripts/generate --check

generate:
	scripts/generate
	RINGCACHE_GENERATE=1 scripts/run-tests --test node --test manual reference::

clients: build
	e2e/clients/build $(RINGCACHE_CACHE)/clients
	RINGCACHE_CLIENTS=$(RINGCACHE_CACHE)/clients scripts/run-tests --test clients

# LAYERS narrows the run to some layers or languages, as in `make apps LAYERS=python,redisson`.
apps: build
	e2e/apps/install $(RINGCACHE_CACHE)/apps
	RINGCACHE_APPS=$(RINGCACHE_CACHE)/apps scripts/run-tests --test apps --success-output final

# SOAK holds the options, as in `make soak SOAK="--seed 7 --rounds 50"`. With --kind it runs on kind.
soak: build
	scripts/build-shipping $(BINARIES)
	install $(CARGO_TARGET_DIR)/debug/ringcache-soak $(BINARIES)/
	$(if $(findstring --kind,$(SOAK)),e2e/cluster run) $(BINARIES)/ringcache-soak $(SOAK)

manual:
	scripts/manual $(RINGCACHE_CACHE)/manual

release:
	scripts/release $(or $(RELEASE),$(RINGCACHE_CACHE)/release)

dashboard:
	cache-server/dashboard/check

# TESTS narrows the run here too. The tests are built first, because the cluster's sandbox has no network.
e2e:
	scripts/run-tests --test kind --no-run
	e2e/cluster run scripts/run-tests --offline --test kind $(TESTS)

simulate:
	SIMULATION_SEEDS=$(or $(SEEDS),10000) cargo test --locked --release --workspace --test simulation

fuzz:
	fuzz/run $(or $(FUZZ_SECONDS),300)

# Records the profile that guides the shipping build. Do it before a release, and when the compiler or a dependency changes.
profile: build
	scripts/need redis-cli
	scripts/train-profile $(CARGO_TARGET_DIR)/debug/cache-operator

bench-programs:
	scripts/build-shipping $(BINARIES)
	scripts/build-static $(BINARIES) -p ringcache-bench

# BENCHMARKS narrows the run to names in docs/performance.md, TRACES=FOLDER adds the hit ratios, and VALUES=FOLDER
# compression. The tables go into the manual, unless SCALE_DOWN=N asks for a trial at an Nth of the size, or THREADS=N
# for other than two workers in each node.
bench: bench-programs
	scripts/need xz memcached
	$(if $(filter jobs,$(or $(BENCHMARKS),jobs)),e2e/apps/install $(RINGCACHE_CACHE)/apps)
	redis=$$(scripts/conda-package newest-redis) && valkey=$$(scripts/conda-package valkey) && \
		PATH=$$redis:$$valkey:$$PATH RINGCACHE_APPS=$(RINGCACHE_CACHE)/apps $(BINARIES)/ringcache-bench $(BENCHMARKS) \
		$(if $(TRACES),--traces $(TRACES)) $(if $(VALUES),--values $(VALUES)) \
		$(if $(SCALE_DOWN),--scale-down $(SCALE_DOWN)) $(if $(THREADS),--threads $(THREADS)) \
		$(if $(SCALE_DOWN)$(THREADS),,--docs docs)

# BENCHMARKS=fleet measures the operator with 100 caches instead. The harness yields the CPU to what it measures.
chaos: bench-programs
	RINGCACHE_CHECKER_CPU=500m e2e/cluster run nice -n 19 $(BINARIES)/ringcache-bench $(or $(BENCHMARKS),chaos)

cluster-up:
	e2e/cluster up

cluster-down:
	e2e/cluster down
