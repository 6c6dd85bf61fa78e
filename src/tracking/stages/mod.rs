//! The longer stages of [`crate::Tracker::track`].

mod disputes;
mod given;
mod learning;
mod switching;
pub(crate) mod upkeep;
