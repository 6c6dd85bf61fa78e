//! Captures of Stray Scanner, an app for iPhones and iPads with LiDAR.
//!
//! `odometry.csv` gives each frame's time; its poses are not read. The intrinsics are those of the video, which has
//! the depth's view at a larger size.

use super::list::Listing;
use crate::calibration::Calibration;
use crate::text::Table;
use std::path::Path;
use std::sync::Arc;
use voxroam_core::error::{Result, bail};
use voxroam_core::geometry::Time;

pub(super) const FRAME_TIMES: &str = "odometry.csv";
pub(super) const INTRINSICS: &str = "camera_matrix.csv";
/// The widths of the video that ARKit can deliver. The capture does not state its own.
const VIDEO_WIDTHS: [f32; 4] = [1280.0, 1440.0, 1920.0, 3840.0];

/// Gives images that are listed by their number, as whole seconds, the times in the table. The table's first frame is
/// the image with the number `first`. Images without a row are left out.
pub(super) fn timed(table: &Path, images: &[(Time, String)], first: i64) -> Result<Listing> {
    let (mut rows, mut timed) = (Table::open(table)?, Vec::new());
    let Some(columns) = rows.named_columns(["frame"]) else {
        bail!("{}: its header does not start with `timestamp, frame`, as Stray Scanner's does", table.display());
    };
    while timed.len() < images.len() && rows.advance()? {
        let (time, [frame]) = match rows.numbers(Some(columns), "timestamp frame") {
            Err(_) if !rows.lines.whole => break,
            row => row?,
        };
        let number = Time::from_seconds(frame + first as f64);
        if let Ok(index) = images.binary_search_by_key(&number, |image| image.0) {
            timed.push((time, images[index].1.clone()));
        }
    }
    if timed.is_empty() {
        bail!("{} has a row for none of the {} images", table.display(), images.len());
    }
    if timed.len() < images.len() {
        log::warn!("{} has no row for {} images, which are left out", table.display(), images.len() - timed.len());
    }
    Ok(Listing::Names(Arc::from(timed)))
}

/// The video's calibration, for images of the same view that are `width` pixels wide.
pub(super) fn scaled(video: &Calibration, width: usize) -> Calibration {
    let off = |width: &f32| (width / 2.0 - video.camera.cx).abs();
    let video_width = VIDEO_WIDTHS.into_iter().min_by(|a, b| off(a).total_cmp(&off(b))).unwrap_or(1.0);
    Calibration { camera: video.camera.scaled(width as f32 / video_width), ..video.clone() }
}
