//! The service and its tools as a user runs them: throw-away processes with their own folders, sockets and ports.
//! `tests/rigs/prepare` fetches the outside programs that they talk to.

mod autopilot;
mod bench;
mod bundle;
#[path = "../common/program.rs"]
mod program;
mod pull;
#[cfg(feature = "ros2")]
mod ros2;
mod run;
mod support;
mod unit;
