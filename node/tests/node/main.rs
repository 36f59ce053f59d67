//! The node through its public interface.

mod races;
mod reference;
mod seals;
