.PHONY: bench demo exhaust experiments faults fuzz gigabyte package replay sessions soak switch test lint-page

demo:
	cargo run --profile demo --locked -- demo

SCENARIOS = handover ramp search flip growth publish placement store peers admission

experiments:
	for name in $(SCENARIOS); do cargo run --release --locked -p floodway-experiments -- $$name || exit; done

replay sessions switch gigabyte:
	$(if $(filter sessions,$@),.ci/install haproxy)
	cargo build --release --locked --workspace
	ulimit -n $$(ulimit -Hn) && target/release/floodway-experiments $@

# `make bench BENCH='hit-1k --rounds 3'` passes arguments on.
bench:
	.ci/install nginx haproxy caddy varnish gdnsd knot wrk nghttp2-client dnsperf python3-doc
	cargo build --release --locked
	cargo run --release --locked -p floodway-experiments --bin floodway-bench -- $(BENCH)

# `make faults SEEDS=7..8` runs one seed again.
SEEDS = 0..200

faults:
	SEEDS=$(SEEDS) cargo test --locked -p floodway-overlay --test pool faults
	SEEDS=$(SEEDS) cargo test --locked -p floodway-store faults

RELEASED = FLOODWAY=$(abspath target/release/floodway)
SOAK_SECONDS = 600
SOAK_RATE = 400

soak:
	cargo build --release --locked
	$(RELEASED) SOAK_SECONDS=$(SOAK_SECONDS) SOAK_RATE=$(SOAK_RATE) \
	    cargo test --workspace --locked --test soak -- --nocapture

exhaust:
	cargo build --release --locked
	$(RELEASED) cargo test --workspace --locked --test pool exhaustion -- \
	    --ignored --nocapture --test-threads 1

# `make fuzz FUZZ_TARGETS=url FUZZ_SECONDS=600` runs one target for longer. It needs `cargo install
# cargo-fuzz` and a C++ compiler. Each target's corpus and finds stay in target/fuzz/<target>/.
FUZZ_TARGETS = $(basename $(notdir $(wildcard fuzz/targets/*.rs)))
FUZZ_SECONDS = 180
# Sanitizers need a nightly compiler, and the parsers have no unsafe code for them to watch.
FUZZ_BUILD = --sanitizer none --debug-assertions --features targets --codegen-units 16

fuzz: export CARGO_PROFILE_RELEASE_LTO = off
fuzz: export CARGO_PROFILE_RELEASE_OPT_LEVEL = 1
fuzz:
	for name in $(FUZZ_TARGETS); do \
	    folder=target/fuzz/$$name; \
	    cargo run --locked -p floodway-mutants -- $$name $$folder && \
	    cargo fuzz run $(FUZZ_BUILD) $$name $$folder/corpus -- -dict=$$folder/dictionary \
	        -artifact_prefix=$$folder/ -max_total_time=$(FUZZ_SECONDS) \
	        -max_len=2048 -len_control=10 -timeout=10 || exit; \
	done

package:
	cargo build --release --locked
	$(MAKE) --file deploy/debian/package.mk

# The tests spend most of their time waiting, so more run at once than a small machine has cores.
test: export RUST_TEST_THREADS ?= 4
test: lint-page
	cargo fmt --all --check
	cargo clippy --workspace --all-targets --features floodway-fuzz/targets --locked -- -D warnings
	cargo test --workspace --locked

# The status page's script: its types, its lints and its formatting.
lint-page:
ifneq ($(shell command -v npm),)
	cd src/node/admin/page && npm ci --ignore-scripts --no-audit --no-fund && npm run check
else ifeq ($(CI),true)
	$(error checking the status page needs Node.js and npm)
else
	@echo "skipped: checking the status page needs Node.js and npm"
endif
