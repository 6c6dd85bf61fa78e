//! The poses that the user has named, where they are now.

use voxroam_core::geometry::Pose;
use voxroam_core::model::PartId;
use voxroam_store::MapState;

/// A pose that was stored by name. It follows the map's corrections, and so stays where it is in the world.
#[derive(Clone, Debug, PartialEq, serde::Serialize)]
#[non_exhaustive]
pub struct NamedAnchor {
    /// As it was given.
    pub name: String,
    /// Metres, in the map's frame.
    pub position: [f64; 3],
    /// A unit quaternion: x, y, z, w.
    pub orientation: [f64; 4],
}

impl NamedAnchor {
    #[doc(hidden)]
    pub fn new(name: &str, pose: &Pose) -> Self {
        Self { name: name.into(), position: pose.translation.vector.into(), orientation: pose.rotation.coords.into() }
    }
}

/// All of a stored map's, by name, each with its part and in that part's frame.
pub fn of(state: &MapState) -> impl Iterator<Item = (PartId, NamedAnchor)> {
    state.anchors.iter().filter_map(|(name, anchor)| {
        let keyframe = state.placement(anchor.keyframe)?;
        Some((keyframe.part, NamedAnchor::new(name, &(keyframe.part_from_camera * anchor.keyframe_from_camera))))
    })
}
