.PHONY: demo test

demo:
	cargo run --release --locked -- demo

test:
	cargo fmt --all --check
	cargo clippy --workspace --all-targets --locked -- -D warnings
	cargo test --workspace --locked
