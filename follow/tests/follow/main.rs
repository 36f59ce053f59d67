//! The follower between real servers.

mod access;
mod breaks;
mod clusters;
mod copying;
mod guards;
mod honesty;
mod ringcache;
mod running;
mod sentinels;
mod servers;
