//! A body in a memory file, which the kernel sends to a socket without copying it.
//!
//! A socket keeps the file's very pages until the visitor has acknowledged them, long after
//! `sendfile` has returned. So each body has a file of its own, sealed against any change. Closing
//! it frees the pages once the last socket has let go of them.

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
    /// Its memory and its descriptor.
    _leases: [Lease; 2],
}

/// Keeps the file for as long as any bytes of it are on their way.
struct Hold(Arc<Memfd>);

impl Memfd {
    /// The memory that a body of `length` takes here, in whole pages.
    pub fn weight(length: u64) -> u64 {
        length.next_multiple_of(rustix::param::page_size() as u64)
    }

    pub fn new(pieces: &[Bytes], leases: [Lease; 2]) -> io::Result<Arc<Self>> {
        let flags = MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING;
        let mut file = File::from(memfd_create("floodway-body", flags)?);
        pieces.iter().try_for_each(|piece| file.write_all(piece))?;
        fcntl_add_seals(&file, SealFlags::WRITE | SealFlags::GROW | SealFlags::SHRINK)?;
        // Private, since before Linux 6.7 a sealed file cannot be mapped shared. Populated, so
        // that it counts in the resident size of the process.
        // SAFETY: a mapping is unsound if its file changes, and the seals forbid that for good.
        #[expect(unsafe_code, reason = "no crate maps a file safely")]
        let map = unsafe { MmapOptions::new().populate().map_copy_read_only(&file)? };
        Ok(Arc::new(Self { file, map, _leases: leases }))
    }

    pub fn bytes(self: &Arc<Self>) -> Bytes {
        Bytes::from_owner(Hold(self.clone()))
    }

    pub fn file(&self) -> &File {
        &self.file
    }

    /// Where `slice` is in the file, if it was cut from its [`bytes`](Self::bytes).
    pub fn locate(&self, slice: &[u8]) -> Option<Range<u64>> {
        let start = self.map.element_offset(slice.first()?)? as u64;
        Some(start..start + slice.len() as u64)
    }
}

impl AsRef<[u8]> for Hold {
    fn as_ref(&self) -> &[u8] {
        &self.0.map
    }
}
