//! Hands each parser's check to libFuzzer. `make fuzz` runs them all.
//!
//! A check is a `fn(&[u8]) -> bool` beside its parser. It panics if a property does not hold, and
//! returns whether the parser accepted the input. `cargo test` runs the same function on seeded
//! mutations of the seeds, through `floodway_mutants::survive`.
//!
//! A library exports its checks under the feature `checks`. Where a parser is the binary's, or
//! private to its module, the target includes its source files instead.
//!
//! To add a target, write `targets/<name>.rs` and `seeds/<name>.txt`, and list it in `Cargo.toml`.

/// Makes a fuzz target of a check. Only `cargo fuzz` builds libFuzzer. Other builds, such as
/// clippy's, only check the function's type.
#[macro_export]
macro_rules! target {
    ($check:path) => {
        #[cfg(fuzzing)]
        libfuzzer_sys::fuzz_target!(|input: &[u8]| {
            $check(input);
        });
        const _: fn(&[u8]) -> bool = $check;
    };
}
