//! Keeps the manual true to the code. `make generate` writes the reference pages again.

mod architecture;
mod manifests;
mod reference;
mod version;
