//! The mapper's few settings. All else is derived from the data.

use crate::estimate::CameraPose;
use serde::{Deserialize, Deserializer, de::Error as _};
use std::path::PathBuf;
use voxroam_compute::Backend;
use voxroam_ground::DriveLimits;

/// How to map. Start from the default, and change what you need.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Settings {
    /// The edge of a voxel, in metres.
    pub voxel: f32,
    /// The most bytes that may be resident.
    #[serde(deserialize_with = "size")]
    pub memory: u64,
    /// The most bytes that the map's folder may take.
    #[serde(deserialize_with = "some_size")]
    pub disk_quota: Option<u64>,
    /// Where the kernels run.
    pub backend: Backend,
    /// A Kalibr file with `T_cam_imu`, to start from. It is checked against the data, and refined.
    pub imu_calibration: Option<PathBuf>,
    /// What the robot can drive over, for [`Surroundings::drivable_grid`](crate::Surroundings::drivable_grid).
    pub drivable: DriveLimits,
    /// The camera's pose on a robot's base, which has x forward, y left and z up. Without it, it is learnt from the wheels.
    #[serde(deserialize_with = "crate::base::read_mounting")]
    pub base_from_camera: Option<CameraPose>,
    /// Whether tracking goes on without waiting for the back end. If not, the same input gives the same map.
    #[serde(skip)]
    pub live: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            voxel: 0.02,
            memory: 512 << 20,
            disk_quota: None,
            backend: Backend::Auto,
            imu_calibration: None,
            drivable: DriveLimits::default(),
            base_from_camera: None,
            live: false,
        }
    }
}

/// Reads a size such as `512M` or `1.5 GiB`. The units are powers of 1024, and a bare number is bytes.
pub(crate) fn parse_size(text: &str) -> Result<u64, String> {
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let unit = unit.trim().to_ascii_uppercase();
    let power =
        ["", "K", "M", "G", "T"].iter().position(|prefix| matches!(unit.strip_prefix(prefix), Some("" | "B" | "IB")));
    let bytes = number.trim().parse::<f64>().ok().zip(power).map(|(number, power)| number * 1024f64.powi(power as i32));
    bytes
        .filter(|bytes| (0.0..1e18).contains(bytes))
        .map(|bytes| bytes as u64)
        .ok_or_else(|| format!("\"{text}\" is not a size; write it like 512M or 1.5G"))
}

fn size<'de, D: Deserializer<'de>>(input: D) -> Result<u64, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged, expecting = "a size such as \"512M\"")]
    enum Size {
        Bytes(u64),
        Text(String),
    }
    match Size::deserialize(input)? {
        Size::Bytes(bytes) => Ok(bytes),
        Size::Text(text) => parse_size(&text).map_err(D::Error::custom),
    }
}

fn some_size<'de, D: Deserializer<'de>>(input: D) -> Result<Option<u64>, D::Error> {
    size(input).map(Some)
}

#[cfg(test)]
mod tests {
    use super::parse_size;

    #[test]
    fn sizes_are_read_in_powers_of_1024() {
        for (text, bytes) in [("512M", 512 << 20), ("1.5 GiB", 3 << 29), ("64kb", 65536), ("100", 100), ("2T", 2 << 40)]
        {
            assert_eq!(parse_size(text), Ok(bytes), "{text}");
        }
        for text in ["", "M", "-1M", "1,5G", "12X", "inf", "1e30", "5 µ"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }
}
