//! Memory that comes straight from the system, and goes back to it.
//!
//! A general allocator keeps freed memory for more allocations of the same size, and a few survivors pin much of it.
//! When the sizes of a cache's values shift, that would double its resident memory. So entries do not come from one:
//!
//! | Entries | Lie in |
//! |---|---|
//! | Small | The heap's pages, each a [`Page`] from one pool |
//! | Large | The [`Mapping`] of their stripe's arena |
//! | Longer than [`MAX_PACKED_BYTES`] | A mapping each, if the program's allocator is a [`MappingAllocator`] |

#![allow(unsafe_code)]

mod allocator;
mod mapping;
mod pages;
#[cfg(feature = "mimalloc")]
mod purging;

pub use allocator::MappingAllocator;
pub(crate) use mapping::Mapping;
pub(crate) use pages::{PAGE_BYTES, Page};
#[cfg(feature = "mimalloc")]
pub use purging::{return_freed_memory_now, return_freed_memory_promptly};

/// Above this size, a mapping's last page and its system calls cost little beside the bytes.
pub(crate) const MAX_PACKED_BYTES: usize = (256 << 10) - 1;
