//! The node through its public interface.

mod parts;
mod races;
mod reference;
mod ring;
mod seals;
