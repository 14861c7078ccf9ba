//! Whole pool files, read from a folder.
