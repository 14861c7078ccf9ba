//! Floodway's authoritative name server.
