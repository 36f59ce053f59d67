//! The ring and its document, which must be the same in every release.

mod document;
mod ring;
