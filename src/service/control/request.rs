//! The requests that the control socket understands.

use crate::CameraPose;
use crate::service::pipeline::Command;
use voxroam_core::error::{Context, Result, bail};
use voxroam_core::geometry::{OdometrySample, Time};

#[derive(Debug, PartialEq)]
pub(super) enum Request {
    Nothing,
    Status,
    Poses,
    Command(Command),
    Probe(Vec<[f64; 3]>),
    Mesh(u64),
    Grid,
    /// With whether it is to be stamped as it arrives.
    Odometry(OdometrySample, bool),
    Anchors,
    /// Without a pose, at the camera.
    SetAnchor(String, Option<CameraPose>),
    RemoveAnchor(String),
}

impl Request {
    pub fn parse(line: &[u8]) -> Result<Self> {
        Ok(match String::from_utf8_lossy(line).split_whitespace().collect::<Vec<_>>()[..] {
            [] => Self::Nothing,
            ["status"] => Self::Status,
            ["poses"] => Self::Poses,
            ["pause"] => Self::Command(Command::Pause),
            ["resume"] => Self::Command(Command::Resume),
            ["new-map"] => Self::Command(Command::NewMap),
            ["probe", ref words @ ..] => {
                let number = |word: &&str| word.parse().ok().filter(|x: &f64| x.is_finite());
                match words.iter().map(number).collect::<Option<Vec<_>>>().unwrap_or_default().as_chunks() {
                    (points @ [_, ..], []) => Self::Probe(points.into()),
                    _ => bail!("probe takes three numbers for each point: X Y Z, in metres in the map's frame"),
                }
            }
            ["odometry", ref words @ ..] => odometry(words)?,
            ["mesh", version] => Self::Mesh(version.parse().context(|| "mesh takes the last reply's version, or 0")?),
            ["grid"] => Self::Grid,
            ["anchors"] => Self::Anchors,
            ["anchor", name] => Self::SetAnchor(name.into(), None),
            ["anchor", name, ref words @ ..] => Self::SetAnchor(name.into(), Some(CameraPose::parse(words)?)),
            ["remove-anchor", name] => Self::RemoveAnchor(name.into()),
            _ => bail!(
                "unknown request. There are: status, poses, pause, resume, new-map, probe X Y Z, mesh VERSION, grid, \
                 anchors, anchor NAME [X Y Z], remove-anchor NAME, odometry TIME X Y HEADING"
            ),
        })
    }
}

fn odometry(words: &[&str]) -> Result<Request> {
    const FORM: &str =
        "odometry takes TIME X Y HEADING or TIME X Y Z QX QY QZ QW, in seconds, metres and radians. TIME may be `now`";
    let is_now = words.first() == Some(&"now");
    let numbers = words.iter().enumerate().map(|(place, word)| match word.parse::<f64>() {
        _ if place == 0 && is_now => Some(0.0),
        number => number.ok().filter(|x| x.is_finite()),
    });
    let sample = match numbers.collect::<Option<Vec<_>>>().unwrap_or_default()[..] {
        [t, ..] if t.abs() > 9e9 => bail!("{FORM}"),
        [t, x, y, heading] => OdometrySample::planar(Time::from_seconds(t), x, y, heading),
        [t, x, y, z, qx, qy, qz, qw] => {
            OdometrySample { time: Time::from_seconds(t), position: [x, y, z], orientation: [qx, qy, qz, qw] }
        }
        _ => bail!("{FORM}"),
    };
    Ok(Request::Odometry(sample, is_now))
}

/// Lets the fuzzer choose a request.
#[cfg(test)]
pub(crate) mod fuzz {
    use super::Request;

    pub(crate) fn seeds() -> Vec<Vec<u8>> {
        [
            "status\n",
            "new-map",
            "probe 1 -2.5 3e0 4 5 6",
            "mesh 12",
            "odometry now 1 -2 0.5",
            "odometry 3.5 1 2 0 0 0 0 1",
        ]
        .map(Vec::from)
        .into()
    }

    pub(crate) fn run(bytes: &[u8]) {
        if let Ok(Request::Probe(points)) = Request::parse(bytes) {
            assert!(!points.is_empty() && points.as_flattened().iter().all(|x| x.is_finite()));
        }
    }
}
