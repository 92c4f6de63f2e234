# make dev      build, then run three nodes and the gateway on 127.0.0.1:8200
# make test     lint and test; ONLY=name picks the tests whose name has that text
# make chaos    run the chaos experiments; SEED=n, FAULTS=n and ONLY=name choose
# make bench    run the benchmarks on the release build or STRONGROOM_BIN; ONLY=name and SCALE=n choose
# make release  leave optimised binaries in target/release
# make install  copy them to PREFIX/bin
# make package  pack them as a .deb and a tarball in PACKAGES; BINARIES=folder packs those instead

SHELL := bash
.SHELLFLAGS := -o pipefail -c

TARGET := $(or $(CARGO_TARGET_DIR),target)
IS_ROOT := $(filter 0,$(shell id -u))
PREFIX ?= $(if $(IS_ROOT),/usr/local,$(or $(CARGO_HOME),$(HOME)/.cargo))
PACKAGES ?= $(TARGET)/packages

# Cargo would compile RocksDB for each profile. It is compiled once instead, and linked from here.
ROCKSDB_VERSION := $(shell sed -n '/^name = "librocksdb-sys"/{n;s/^version = "\([0-9.]*\).*/\1/p;}' Cargo.lock)
export ROCKSDB_LIB_DIR := $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/strongroom/rocksdb-$(ROCKSDB_VERSION)
export ROCKSDB_STATIC := 1

# Tests make network and mount namespaces, which anyone may do inside a user namespace.
CARGO_TEST := $(if $(IS_ROOT),,unshare --map-root-user) cargo test --locked --workspace

.PHONY: dev test lint chaos bench release install package build-tools test-tools test-binaries
.NOTPARALLEL:

dev: build-tools
	cargo build --locked --workspace --bins
	exec "$(TARGET)/debug/strongroom" dev

test: lint test-binaries
	promtool test rules deploy/prometheus/alerts_test.yml
	$(CARGO_TEST) --no-fail-fast -- $(ONLY)

lint: test-tools
	cargo fmt --all --check
	shellcheck .ci/run scripts/* deploy/debian/* tests/*.bash
	scripts/lint-deploy
	scripts/lint-bench
	cargo clippy --locked --workspace --all-targets -- --deny warnings

# grep hides the crates that have no experiment, and fails if ONLY matches none.
chaos: test-binaries
	@CHAOS_SEED=$(SEED) CHAOS_FAULTS=$(FAULTS) \
		$(CARGO_TEST) --tests --quiet -- --ignored --nocapture --test-threads=1 chaos::experiments::$(ONLY) \
		| grep --line-buffered -vE '^(running 0 tests|test result: ok. 0 passed.*|)$$'

bench: $(if $(STRONGROOM_BIN),,release)
	@scripts/install-packages bench
	@STRONGROOM_BIN="$(or $(STRONGROOM_BIN),$(TARGET)/release)" python3 -B tests/bench --scale $(or $(SCALE),1) $(ONLY)

release: build-tools
	cargo build --locked --workspace --bins --release

install: release
	install -d "$(DESTDIR)$(PREFIX)/bin"
	install "$(TARGET)/release/strongroom" "$(TARGET)/release/strongroom-gateway" "$(DESTDIR)$(PREFIX)/bin"

package: $(if $(BINARIES),,release)
	@scripts/install-packages package
	@scripts/package "$(or $(BINARIES),$(TARGET)/release)" "$(PACKAGES)"

build-tools:
	@scripts/install-packages build
	@scripts/build-rocksdb $(ROCKSDB_VERSION) "$(ROCKSDB_LIB_DIR)"

test-tools: build-tools
	@scripts/install-packages package
	@scripts/install-packages test

test-binaries: test-tools
	@scripts/fetch-bao >/dev/null
	@scripts/fetch-moto >/dev/null
	cargo build --locked --workspace --bins --tests
