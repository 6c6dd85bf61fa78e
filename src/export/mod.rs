//! Files for people and planners, made from the log alone.

pub(crate) mod output;
pub(crate) mod trajectory;
