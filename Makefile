.PHONY: demo experiments replay test

demo:
	cargo run --release --locked -- demo

SCENARIOS = handover ramp search flip

experiments:
	for name in $(SCENARIOS); do cargo run --release --locked -p floodway-experiments -- $$name || exit; done

replay:
	cargo build --release --locked --workspace
	target/release/floodway-experiments replay

test:
	cargo fmt --all --check
	cargo clippy --workspace --all-targets --locked -- -D warnings
	cargo test --workspace --locked
