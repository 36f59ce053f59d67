//! The client's side of RESP.
//!
//! A general client times a whole request out, and takes replies of any size. Following needs the opposite: a slow link
//! may take as long as it likes while bytes move, and every reply has a bound.

mod call;
mod connection;
mod dial;
mod info;
mod reply;
mod tls;

pub use call::Call;
pub use connection::{Connection, Listener};
pub use dial::Dialer;
pub use info::Info;
pub use reply::Reply;
