//! A body in a memory file, which the kernel sends to a socket without copying it.
//!
//! A socket refers to the file's own pages until the visitor has acknowledged them, long after
//! `sendfile` has returned. So each body has a file of its own, sealed against any change. After
//! the file is closed, its pages are freed when the last socket is done with them.

use std::fs::File;
use std::io::{self, Write};
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use memmap2::{Mmap, MmapOptions};
use rustix::fs::{MemfdFlags, SealFlags, fcntl_add_seals, memfd_create};

use crate::budget::Lease;

pub struct Memfd {
    file: File,
    map: Mmap,
    /// One lease for the file's memory, and one for its descriptor.
    _leases: [Lease; 2],
}

/// Keeps the file open while any `Bytes` refers to it.
struct BytesOwner(Arc<Memfd>);

impl Memfd {
    /// Returns the memory that a file of `length` bytes takes, which is a whole number of pages.
    pub fn weight(length: u64) -> u64 {
        length.next_multiple_of(rustix::param::page_size() as u64)
    }

    pub fn new(pieces: &[Bytes], leases: [Lease; 2]) -> io::Result<Arc<Self>> {
        let flags = MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING;
        let mut file = File::from(memfd_create("floodway-body", flags)?);
        pieces.iter().try_for_each(|piece| file.write_all(piece))?;
        fcntl_add_seals(&file, SealFlags::WRITE | SealFlags::GROW | SealFlags::SHRINK)?;
        // The mapping is private, since before Linux 6.7 a sealed file cannot be mapped shared. It
        // is populated, so that it counts in the resident size of the process.
        // SAFETY: a mapping is unsound if its file changes, and the seals forbid that for good.
        #[expect(unsafe_code, reason = "no crate maps a file safely")]
        let map = unsafe { MmapOptions::new().populate().map_copy_read_only(&file)? };
        Ok(Arc::new(Self { file, map, _leases: leases }))
    }

    pub fn bytes(self: &Arc<Self>) -> Bytes {
        Bytes::from_owner(BytesOwner(self.clone()))
    }

    pub fn file(&self) -> &File {
        &self.file
    }

    /// The position of the file's last `length` bytes.
    pub fn last(&self, length: usize) -> Range<u64> {
        self.map.len().saturating_sub(length) as u64..self.map.len() as u64
    }
}

impl AsRef<[u8]> for BytesOwner {
    fn as_ref(&self) -> &[u8] {
        &self.0.map
    }
}
