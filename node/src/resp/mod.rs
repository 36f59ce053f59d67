//! The Redis wire protocol: requests in, replies out.

pub(crate) mod inline;
mod parser;
mod reply;
mod value;

pub use parser::{Bounds, Parser, ProtocolError, Span};
pub use reply::{Protocol, Reply};
pub use value::{Value, parse_integer};
