//! The map on disk, through the program: kills, power cuts, full disks, damage, and the stored format.

mod commands;
mod disks;
mod stored;
mod support;
