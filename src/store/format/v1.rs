//! Format 1, as released. The order of the variants and fields is the order of the bytes: never change it.

use nalgebra::{Quaternion, Unit};
use serde::{Deserialize, Serialize};
use voxroam_core::geometry::{self, Time, Twist, pose};
use voxroam_core::model::{self, EdgeKind, KeyframeId, PartId, TrackingState};

/// A state or a kind is stored as its place in these lists.
const STATES: [TrackingState; 5] = [
    TrackingState::Starting,
    TrackingState::Tracking,
    TrackingState::Degraded,
    TrackingState::InertialOnly,
    TrackingState::Lost,
];
const DEGRADED: u32 = 2;
/// Format 2 added the last kind.
const KINDS: [EdgeKind; 6] =
    [EdgeKind::Odometry, EdgeKind::Neighbour, EdgeKind::Loop, EdgeKind::Plane, EdgeKind::Given, EdgeKind::Wheels];

/// The payload of a view entry. Each slice is one zstd frame, or empty for no bytes.
#[derive(Serialize, Deserialize)]
pub(crate) struct View<'a> {
    pub keyframe: u32,
    pub nanos: i64,
    /// fx, fy, cx, cy.
    pub camera: [f32; 4],
    pub width: u32,
    pub height: u32,
    pub depth: &'a [u8],
    pub escapes: &'a [u8],
    pub luma: &'a [u8],
    pub chroma: &'a [u8],
}

#[derive(Serialize, Deserialize)]
pub(super) enum Record {
    Session { source: String, backend: String, voxel: f32 },
    Placements(Vec<Placement>),
    Frames(Vec<Frame>),
    Edge(Edge),
    EdgeDropped { target: u32, source: u32 },
    Loop { old: u32, new: u32, accepted: bool },
    Inertial(Box<Inertial>),
    Motions(Vec<Motion>),
    Calibration(Calibration),
    Vitals { nanos: i64, tracking_ms: f32, graph_ms: f32, resident_mb: f32 },
    Level(Vec<u32>),
    Ferns(u32, [u32; 16]),
    Backend(String),
}

#[derive(Serialize, Deserialize)]
pub(super) struct Pose {
    /// x, y, z, w.
    rotation: [f64; 4],
    translation: [f64; 3],
}

#[derive(Serialize, Deserialize)]
pub(super) struct Placement {
    keyframe: u32,
    part: u32,
    part_from_camera: Pose,
}

/// A short relative pose loses nothing in `f32`, and frames are the most numerous records.
#[derive(Serialize, Deserialize)]
pub(super) struct Anchor {
    keyframe: u32,
    /// A rotation vector, then the translation.
    keyframe_from_camera: [f32; 6],
}

#[derive(Serialize, Deserialize)]
pub(super) struct Frame {
    nanos: i64,
    state: u32,
    anchor: Anchor,
    blend: Option<(Anchor, f32)>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Edge {
    target: u32,
    source: u32,
    kind: u32,
    target_from_source: Pose,
    /// The lower triangle, row after row.
    moments: Vec<f64>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Inertial {
    from: u32,
    to: u32,
    seconds: f64,
    rotation: [f64; 4],
    velocity: [f64; 3],
    position: [f64; 3],
    bias: [f64; 6],
    timeshift: f64,
    /// Column after column.
    jacobian: [[f64; 9]; 7],
    covariance: [[f64; 9]; 9],
}

#[derive(Serialize, Deserialize)]
pub(super) struct Motion {
    keyframe: u32,
    velocity: [f64; 3],
    bias: [f64; 6],
}

#[derive(Serialize, Deserialize)]
pub(super) struct Calibration {
    imu_from_camera: Pose,
    timeshift: f64,
    rotation_sigma: f64,
    translation_sigma: f64,
    timeshift_sigma: f64,
}

impl Record {
    /// None for a record that a later format added or changed.
    pub(super) fn of(record: &model::Record) -> Option<Self> {
        use model::Record as Model;
        Some(match record {
            Model::Session(model::Session { source, backend, voxel }) => {
                Self::Session { source: source.clone(), backend: backend.clone(), voxel: *voxel }
            }
            Model::Placements(placements) => Self::Placements(placements.iter().map(Placement::of).collect()),
            Model::EdgeDropped { target, source, kind: None } => {
                Self::EdgeDropped { target: target.0, source: source.0 }
            }
            Model::Loop(model::Loop { old, new, accepted }) => {
                Self::Loop { old: old.0, new: new.0, accepted: *accepted }
            }
            Model::Inertial(link) => Self::Inertial(Box::new(Inertial::of(link))),
            Model::Motions(motions) => Self::Motions(motions.iter().map(Motion::of).collect()),
            Model::Calibration(calibration) => Self::Calibration(Calibration::of(calibration)),
            &Model::Vitals(model::Vitals { time, tracking_ms, graph_ms, resident_mb }) => {
                Self::Vitals { nanos: time.nanos(), tracking_ms, graph_ms, resident_mb }
            }
            Model::Level(parts) => Self::Level(parts.iter().map(|part| part.0).collect()),
            Model::Ferns(keyframe, code) => Self::Ferns(keyframe.0, *code),
            Model::Backend(name) => Self::Backend(name.clone()),
            _ => return None,
        })
    }

    /// None if a field is out of its range.
    pub(super) fn into_model(self) -> Option<model::Record> {
        use model::Record as Model;
        Some(match self {
            Self::Session { source, backend, voxel } => Model::Session(model::Session { source, backend, voxel }),
            Self::Placements(placements) => Model::Placements(placements.iter().map(Placement::to_model).collect()),
            Self::Frames(frames) => Model::Frames(frames.iter().map(Frame::to_model).collect::<Option<_>>()?),
            Self::Edge(edge) => Model::Edge(Box::new(edge.to_model()?)),
            Self::EdgeDropped { target, source } => {
                Model::EdgeDropped { target: KeyframeId(target), source: KeyframeId(source), kind: None }
            }
            Self::Loop { old, new, accepted } => {
                Model::Loop(model::Loop { old: KeyframeId(old), new: KeyframeId(new), accepted })
            }
            Self::Inertial(link) => Model::Inertial(Box::new(link.to_model())),
            Self::Motions(motions) => Model::Motions(motions.iter().map(Motion::to_model).collect()),
            Self::Calibration(calibration) => Model::Calibration(calibration.to_model()),
            Self::Vitals { nanos, tracking_ms, graph_ms, resident_mb } => {
                Model::Vitals(model::Vitals { time: Time::from_nanos(nanos), tracking_ms, graph_ms, resident_mb })
            }
            Self::Level(parts) => Model::Level(parts.into_iter().map(PartId).collect()),
            Self::Ferns(keyframe, code) => Model::Ferns(KeyframeId(keyframe), code),
            Self::Backend(name) => Model::Backend(name),
        })
    }
}

/// Takes the bits as they are: normalising would change the last digits of every export.
fn rotation_of(coords: [f64; 4]) -> geometry::Rotation {
    Unit::new_unchecked(Quaternion::from(coords))
}

impl Pose {
    pub(super) fn of(pose: &geometry::Pose) -> Self {
        Self { rotation: pose.rotation.coords.into(), translation: pose.translation.vector.into() }
    }

    pub(super) fn to_model(&self) -> geometry::Pose {
        geometry::Pose::from_parts(self.translation.into(), rotation_of(self.rotation))
    }
}

impl Placement {
    fn of(placement: &model::Placement) -> Self {
        let part_from_camera = Pose::of(&placement.part_from_camera);
        Self { keyframe: placement.keyframe.0, part: placement.part.0, part_from_camera }
    }

    fn to_model(&self) -> model::Placement {
        let part_from_camera = self.part_from_camera.to_model();
        model::Placement { keyframe: KeyframeId(self.keyframe), part: PartId(self.part), part_from_camera }
    }
}

impl Anchor {
    pub(super) fn of(anchor: &model::Anchor) -> Self {
        let keyframe_from_camera = pose::to_twist(&anchor.keyframe_from_camera).cast::<f32>().into();
        Self { keyframe: anchor.keyframe.0, keyframe_from_camera }
    }

    pub(super) fn to_model(&self) -> model::Anchor {
        let keyframe_from_camera = pose::from_twist(&Twist::from(self.keyframe_from_camera.map(f64::from)));
        model::Anchor { keyframe: KeyframeId(self.keyframe), keyframe_from_camera }
    }
}

impl Frame {
    pub(super) fn of(frame: &model::FramePose) -> Self {
        Self {
            nanos: frame.time.nanos(),
            state: STATES.iter().position(|state| *state == frame.state).map_or(DEGRADED, |place| place as u32),
            anchor: Anchor::of(&frame.anchor),
            blend: frame.blend.map(|(anchor, share)| (Anchor::of(&anchor), share)),
        }
    }

    pub(super) fn to_model(&self) -> Option<model::FramePose> {
        Some(model::FramePose {
            time: Time::from_nanos(self.nanos),
            state: *STATES.get(self.state as usize)?,
            anchor: self.anchor.to_model(),
            blend: self.blend.as_ref().map(|(anchor, share)| (anchor.to_model(), *share)),
            sigma: f32::NAN,
        })
    }
}

pub(super) fn kind_number(kind: EdgeKind) -> u32 {
    match kind {
        EdgeKind::Odometry => 0,
        EdgeKind::Neighbour => 1,
        EdgeKind::Loop => 2,
        EdgeKind::Plane => 3,
        EdgeKind::Given => 4,
        EdgeKind::Wheels => 5,
    }
}

pub(super) fn kind_of(number: u32) -> Option<EdgeKind> {
    KINDS.get(number as usize).copied()
}

impl Edge {
    pub(super) fn of(edge: &model::Edge) -> Self {
        let model::Constraint { target_from_source, moments } = &edge.constraint;
        Self {
            target: edge.target.0,
            source: edge.source.0,
            kind: kind_number(edge.kind),
            target_from_source: Pose::of(target_from_source),
            moments: (0..13).flat_map(|i| (0..=i).map(move |j| moments[(i, j)])).collect(),
        }
    }

    pub(super) fn to_model(&self) -> Option<model::Edge> {
        let entries: &[f64; 91] = self.moments[..].try_into().ok()?;
        let moments = model::Moments::from_fn(|i, j| entries[i.max(j) * (i.max(j) + 1) / 2 + i.min(j)]);
        Some(model::Edge {
            target: KeyframeId(self.target),
            source: KeyframeId(self.source),
            kind: kind_of(self.kind)?,
            constraint: model::Constraint { target_from_source: self.target_from_source.to_model(), moments },
        })
    }
}

impl Inertial {
    fn of(model::InertialLink { from, to, delta }: &model::InertialLink) -> Self {
        Self {
            from: from.0,
            to: to.0,
            seconds: delta.seconds,
            rotation: delta.rotation.coords.into(),
            velocity: delta.velocity.into(),
            position: delta.position.into(),
            bias: delta.bias.into(),
            timeshift: delta.timeshift,
            jacobian: delta.jacobian.into(),
            covariance: delta.covariance.into(),
        }
    }

    fn to_model(&self) -> model::InertialLink {
        let delta = model::Preintegrated {
            seconds: self.seconds,
            rotation: rotation_of(self.rotation),
            velocity: self.velocity.into(),
            position: self.position.into(),
            bias: self.bias.into(),
            timeshift: self.timeshift,
            jacobian: self.jacobian.into(),
            covariance: self.covariance.into(),
        };
        model::InertialLink { from: KeyframeId(self.from), to: KeyframeId(self.to), delta }
    }
}

impl Motion {
    fn of((keyframe, motion): &(KeyframeId, model::Motion)) -> Self {
        Self { keyframe: keyframe.0, velocity: motion.velocity.into(), bias: motion.bias.into() }
    }

    fn to_model(&self) -> (KeyframeId, model::Motion) {
        (KeyframeId(self.keyframe), model::Motion { velocity: self.velocity.into(), bias: self.bias.into() })
    }
}

impl Calibration {
    fn of(calibration: &model::ImuCalibration) -> Self {
        let model::ImuCalibration { timeshift, rotation_sigma, translation_sigma, timeshift_sigma, .. } = *calibration;
        let imu_from_camera = Pose::of(&calibration.imu_from_camera);
        Self { imu_from_camera, timeshift, rotation_sigma, translation_sigma, timeshift_sigma }
    }

    fn to_model(&self) -> model::ImuCalibration {
        let Self { timeshift, rotation_sigma, translation_sigma, timeshift_sigma, .. } = *self;
        let imu_from_camera = self.imu_from_camera.to_model();
        model::ImuCalibration { imu_from_camera, timeshift, rotation_sigma, translation_sigma, timeshift_sigma }
    }
}
