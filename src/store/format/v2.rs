//! What format 2 adds. Once it is released, the order of the variants and fields must never change.

use super::v1::{self, Anchor, Edge, Frame};
use serde::{Deserialize, Serialize};
use voxroam_core::geometry::Time;
use voxroam_core::model::{self, KeyframeId, MapFrameId, PartId};

#[derive(Serialize, Deserialize)]
pub(super) enum Record {
    /// Each with the standard deviation of its position.
    Frames(Vec<(Frame, f32)>),
    Edge(Edge),
    EdgeDropped {
        target: u32,
        source: u32,
        kind: u32,
    },
    BodyMask(Box<[u64; 30]>),
    /// Parts, each with its frame's id.
    MapFrames(Vec<(u32, u32)>),
    Closure(Closure),
    Revocation {
        closure: Closure,
        end: u32,
        during_nanos: [i64; 2],
        anchors: Vec<(u32, Anchor)>,
    },
    NamedAnchor(String, Option<Anchor>),
    Base(Box<Base>),
}

#[derive(Serialize, Deserialize)]
pub(super) struct Base {
    base_from_camera: v1::Pose,
    sigmas: [f64; 6],
    is_configured: bool,
    /// The scales and their standard deviations, then the time shift and its own.
    wheels: Option<([f64; 4], [f64; 4], f64, f64)>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Closure {
    first: u32,
    /// The start of each run, and the number after its end.
    old_side: Vec<(u32, u32)>,
    is_join: bool,
}

impl Record {
    /// None for a record that is stored as in format 1.
    pub(super) fn of(record: &model::Record) -> Option<Self> {
        use model::Record as Model;
        Some(match record {
            Model::Frames(frames) => Self::Frames(frames.iter().map(|frame| (Frame::of(frame), frame.sigma)).collect()),
            Model::Edge(edge) => Self::Edge(Edge::of(edge)),
            Model::EdgeDropped { target, source, kind } => {
                Self::EdgeDropped { target: target.0, source: source.0, kind: v1::kind_number((*kind)?) }
            }
            Model::BodyMask(mask) => Self::BodyMask(Box::new(mask.rows)),
            Model::MapFrames(ids) => Self::MapFrames(ids.iter().map(|(part, id)| (part.0, id.0)).collect()),
            Model::Closure(closure) => Self::Closure(Closure::of(closure)),
            Model::Revocation(model::Revocation { closure, end, during, anchors }) => Self::Revocation {
                closure: Closure::of(closure),
                end: end.0,
                during_nanos: during.map(Time::nanos),
                anchors: anchors.iter().map(|(old, anchor)| (old.0, Anchor::of(anchor))).collect(),
            },
            Model::NamedAnchor(name, anchor) => Self::NamedAnchor(name.clone(), anchor.as_ref().map(Anchor::of)),
            Model::Base(base) => Self::Base(Box::new(Base::of(base))),
            _ => return None,
        })
    }

    /// None if a field is out of its range.
    pub(super) fn into_model(self) -> Option<model::Record> {
        use model::Record as Model;
        Some(match self {
            Self::Frames(frames) => {
                let frame =
                    |(frame, sigma): &(Frame, f32)| Some(model::FramePose { sigma: *sigma, ..frame.to_model()? });
                Model::Frames(frames.iter().map(frame).collect::<Option<_>>()?)
            }
            Self::Edge(edge) => Model::Edge(Box::new(edge.to_model()?)),
            Self::EdgeDropped { target, source, kind } => Model::EdgeDropped {
                target: KeyframeId(target),
                source: KeyframeId(source),
                kind: Some(v1::kind_of(kind)?),
            },
            Self::BodyMask(rows) => Model::BodyMask(model::BodyMask { rows: *rows }),
            Self::MapFrames(ids) => {
                Model::MapFrames(ids.into_iter().map(|(part, id)| (PartId(part), MapFrameId(id))).collect())
            }
            Self::Closure(closure) => Model::Closure(closure.to_model()),
            Self::Revocation { closure, end, during_nanos, anchors } => Model::Revocation(model::Revocation {
                closure: closure.to_model(),
                end: KeyframeId(end),
                during: during_nanos.map(Time::from_nanos),
                anchors: anchors.iter().map(|(old, anchor)| (KeyframeId(*old), anchor.to_model())).collect(),
            }),
            Self::NamedAnchor(name, anchor) => Model::NamedAnchor(name, anchor.as_ref().map(Anchor::to_model)),
            Self::Base(base) => Model::Base(Box::new(base.is_finite().then(|| base.to_model())?)),
        })
    }
}

impl Base {
    fn of(base: &model::BaseCalibration) -> Self {
        Self {
            base_from_camera: v1::Pose::of(&base.base_from_camera),
            sigmas: base.sigmas.into(),
            is_configured: base.is_configured,
            wheels: base
                .wheels
                .map(|own| (own.scales.into(), own.scale_sigmas.into(), own.timeshift, own.timeshift_sigma)),
        }
    }

    fn is_finite(&self) -> bool {
        let (mounting, (scales, sigmas, timeshift, timeshift_sigma)) =
            (self.base_from_camera.to_model().to_matrix(), self.wheels.unwrap_or_default());
        mounting
            .iter()
            .chain(&self.sigmas)
            .chain(&scales)
            .chain(&sigmas)
            .chain([&timeshift, &timeshift_sigma])
            .all(|x| x.is_finite())
    }

    fn to_model(&self) -> model::BaseCalibration {
        model::BaseCalibration {
            base_from_camera: self.base_from_camera.to_model(),
            sigmas: self.sigmas.into(),
            is_configured: self.is_configured,
            wheels: self.wheels.map(|(scales, sigmas, timeshift, timeshift_sigma)| model::WheelCalibration {
                scales: scales.into(),
                scale_sigmas: sigmas.into(),
                timeshift,
                timeshift_sigma,
            }),
        }
    }
}

impl Closure {
    fn of(closure: &model::Closure) -> Self {
        let old_side = closure.old_side.iter().map(|run| (run.start, run.end)).collect();
        Self { first: closure.first.0, old_side, is_join: closure.is_join }
    }

    fn to_model(&self) -> model::Closure {
        let old_side = self.old_side.iter().map(|&(start, end)| start..end).collect();
        model::Closure { first: KeyframeId(self.first), old_side, is_join: self.is_join }
    }
}
