//! Tests that disturb the operator or the whole cluster. `.config/nextest.toml` has each of them run alone.

mod chart;
mod compatibility;
mod monitoring;
mod outages;
mod succession;
mod zones;
