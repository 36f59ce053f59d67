//! The follower between real servers. `follow/install-servers` installs them.

mod access;
mod breaks;
mod clusters;
mod copying;
mod guards;
mod ringcache;
mod running;
mod servers;
