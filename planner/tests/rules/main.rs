//! The planner's rules one by one, against nodes that do at once as they are told. The simulation covers their races.

mod cluster;
mod election;
mod features;
mod hibernation;
mod moves;
mod notices;
mod rollout;
mod spread;
