//! The map on disk, through the program: kills, power cuts, full disks, damage, and the stored format.

mod commands;
mod disks;
mod live_poses;
#[path = "../common/program.rs"]
mod program;
mod rewriting;
mod stored;
mod support;
