//! The boards' profiles, and the choice among them by the device tree.

use serde::Deserialize;
use voxroam_core::error::{Context, Result, bail};

macro_rules! profiles {
    ($($id:literal),*) => {
        [$(($id, include_str!(concat!("../../boards/profiles/", $id, ".toml")))),*]
    };
}
/// The last one matches any machine.
const PROFILES: [(&str, &str); 7] =
    profiles!("orin-nano", "orin-nx", "agx-orin", "xavier-nx", "nano", "raspberry-pi-5", "generic");

/// The defaults that suit one kind of board.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Board {
    pub name: String,
    /// Parts of the device tree's `compatible` that mark the board.
    compatible: Vec<String>,
    pub memory: String,
    pub camera_size: [u32; 2],
    pub camera_rate: f64,
}

impl Board {
    /// The profile with this id, or for "auto" the one that fits the device tree's `compatible`.
    pub fn choose(wanted: &str, compatible: &str) -> Result<Self> {
        for (id, text) in PROFILES {
            let board: Self = toml::from_str(text).context(|| id)?;
            let fits = board.compatible.is_empty() || board.compatible.iter().any(|mark| compatible.contains(mark));
            if id == wanted || wanted == "auto" && fits {
                return Ok(board);
            }
        }
        bail!("board = \"{wanted}\" is not one of auto, {}", PROFILES.map(|profile| profile.0).join(", "))
    }
}

/// This machine's `compatible` list; empty where there is no device tree.
pub(super) fn device_tree() -> String {
    std::fs::read_to_string("/sys/firmware/devicetree/base/compatible").unwrap_or_default()
}
