//! The library against real servers. Each `Client` stands for a process of its own.

mod aside;
mod basics;
mod behind;
mod fixtures;
mod guard;
mod near;
mod outage;
mod relay;
mod store;
mod warming;
