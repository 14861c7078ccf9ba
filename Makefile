.PHONY: demo experiments test

demo:
	cargo run --release --locked -- demo

SCENARIOS = search flip

experiments:
	for name in $(SCENARIOS); do cargo run --release --locked -p floodway-experiments -- $$name || exit; done

test:
	cargo fmt --all --check
	cargo clippy --workspace --all-targets --locked -- -D warnings
	cargo test --workspace --locked
