//! What format 2 adds to a view. Once it is released, the order of the fields must never change.

use serde::{Deserialize, Serialize};
use voxroam_core::model::{Landmark, View};

/// Follows the fields of format 1, in a view that has any of these.
#[derive(Serialize, Deserialize)]
pub(crate) struct ViewTail {
    inverse_depth_sigma: f32,
    scale_sigma: f32,
    /// Column, row, inverse depth and its standard deviation.
    landmarks: Vec<[f32; 4]>,
}

impl ViewTail {
    /// None for a view that is stored as in format 1.
    pub(crate) fn of(view: &View) -> Option<Self> {
        let plain = |point: &Landmark| [point.pixel[0], point.pixel[1], point.inverse_depth, point.sigma];
        (view.inverse_depth_sigma != 0.0 || !view.landmarks.is_empty()).then(|| Self {
            inverse_depth_sigma: view.inverse_depth_sigma,
            scale_sigma: view.scale_sigma,
            landmarks: view.landmarks.iter().map(plain).collect(),
        })
    }

    /// None if a field is out of its range.
    pub(crate) fn added_to(self, view: View) -> Option<View> {
        let Self { inverse_depth_sigma, scale_sigma, landmarks } = self;
        let is_in_range = |number: &f32| number.is_finite() && *number >= 0.0;
        let is_sound = landmarks.as_flattened().iter().chain([&inverse_depth_sigma, &scale_sigma]).all(is_in_range);
        let landmark = |[x, y, inverse_depth, sigma]: [f32; 4]| Landmark { pixel: [x, y], inverse_depth, sigma };
        let landmarks = landmarks.into_iter().map(landmark).collect();
        is_sound.then_some(View { inverse_depth_sigma, scale_sigma, landmarks, ..view })
    }
}
