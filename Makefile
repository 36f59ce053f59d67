# Build products stay outside the checkout, so that another clone reuses them.
export RINGCACHE_CACHE ?= $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/ringcache
export CARGO_TARGET_DIR ?= $(RINGCACHE_CACHE)/target

SCRIPTS = $(shell grep -rlE '^\#!.*sh$$|^\# shellcheck shell' .ci bench cache-server/dashboard client e2e follow fuzz scripts)
BINARIES = $(RINGCACHE_CACHE)/e2e/binaries

.PHONY: demo test lint generate manual release clients apps soak dashboard e2e chaos simulate fuzz bench cluster-compile cluster-up cluster-down
.NOTPARALLEL:

demo:
	cargo build --locked --release --workspace --bins
	cargo run --locked --release --quiet --bin ringcache-demo -- manifests/examples/demo.yaml

test:
	scripts/need redis-server redis-cli prometheus
	scripts/install-redis $(RINGCACHE_CACHE)/redis
	client/install-postgres
	follow/install-servers
	cargo build --locked --workspace --bins
	cargo test --locked --workspace
	cargo test --locked --workspace --test monitoring

lint:
	scripts/need rustfmt clippy shellcheck luacheck g++
	cargo fmt --all --check
	cargo clippy --locked --workspace --features ringcache-fuzz/libfuzzer --all-targets --test kind --test clients --test apps --test monitoring -- -D warnings
	shellcheck --external-sources $(SCRIPTS)
	cd script && luacheck --quiet src
	scripts/tool actionlint
	scripts/tool cargo-deny --locked check licenses sources
	scripts/generate --check

generate:
	scripts/generate
	RINGCACHE_GENERATE=1 cargo test --locked --workspace --test reference --test manual

clients:
	e2e/clients/build $(RINGCACHE_CACHE)/clients
	cargo build --locked --workspace --bins
	RINGCACHE_CLIENTS=$(RINGCACHE_CACHE)/clients cargo test --locked --workspace --test clients -- --nocapture

# LAYERS narrows the run, as in `make apps LAYERS=python`.
apps:
	e2e/apps/install $(RINGCACHE_CACHE)/apps
	cargo build --locked --workspace --bins
	RINGCACHE_APPS=$(RINGCACHE_CACHE)/apps cargo test --locked --workspace --test apps -- --nocapture --test-threads 1 $(LAYERS)

# SOAK holds the options, as in `make soak SOAK="--seed 7 --rounds 50"`. With --kind it runs on kind.
soak:
	scripts/build-static $(BINARIES) --workspace --bins
	$(if $(findstring --kind,$(SOAK)),e2e/cluster run) $(BINARIES)/ringcache-soak $(SOAK)

manual:
	scripts/manual $(RINGCACHE_CACHE)/manual

release:
	scripts/release $(or $(RELEASE),$(RINGCACHE_CACHE)/release)

dashboard:
	cache-server/dashboard/check

# TESTS narrows the run, as in `make e2e TESTS=failover`.
e2e:
	program=$$(scripts/test-program kind) && [ -x "$$program" ] && e2e/cluster run "$$program" --test-threads 1 $(TESTS)

simulate:
	SIMULATION_SEEDS=$(or $(SEEDS),10000) cargo test --locked --release --workspace --test simulation

fuzz:
	fuzz/run $(or $(FUZZ_SECONDS),300)

# BENCHMARKS narrows the run to names in docs/performance.md, TRACES=FOLDER adds the hit ratios, and VALUES=FOLDER
# compression. The tables go into the manual, unless SCALE_DOWN=N asks for a trial at an Nth of the size.
bench:
	command -v xz >/dev/null || scripts/need xz-utils
	bench/install-peers $(RINGCACHE_CACHE)/peers
	scripts/build-static $(BINARIES) --workspace --bins
	PATH=$(RINGCACHE_CACHE)/peers/bin:$$PATH $(BINARIES)/ringcache-bench $(BENCHMARKS) \
		$(if $(TRACES),--traces $(TRACES)) $(if $(VALUES),--values $(VALUES)) \
		$(if $(SCALE_DOWN),--scale-down $(SCALE_DOWN),--docs docs)

# BENCHMARKS=fleet measures the operator with 100 caches instead. The harness yields the CPU to what it measures.
chaos:
	RINGCACHE_CHECKER_CPU=500m e2e/cluster run nice -n 19 $(BINARIES)/ringcache-bench $(or $(BENCHMARKS),chaos)

cluster-compile:
	e2e/cluster compile

cluster-up:
	e2e/cluster up

cluster-down:
	e2e/cluster down
