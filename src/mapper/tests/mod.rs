//! Whole simulated flights through the pipeline.

mod anchors;
mod clock;
mod compaction;
mod condensed;
mod conditions;
mod growth;
mod hint;
mod honesty;
mod inertial;
mod landmarks;
mod loops;
mod mapping;
mod merging;
mod stereo;
mod surroundings;
mod wheels;

use crate::{Backend, Estimate, Map, Mapper, Mode, Settings, Status, TrackingState};
use std::path::{Path, PathBuf};
use voxroam_core::geometry::{Frame, ImuSample, Measurement, Pose, Time};
use voxroam_export::trajectory;
use voxroam_simulator::{Flight, Imu, Rig, Simulation, World};
use voxroam_store::MapReader;

/// Small, slow frames keep the tests quick.
fn rig() -> Rig {
    Rig { width: 160, height: 120, rate: 15.0, ..Rig::default() }
}

fn rig_with_imu() -> Rig {
    Rig { imu: Some(Imu::default()), ..rig() }
}

fn settings() -> Settings {
    Settings { voxel: 0.08, backend: Backend::Cpu, ..Settings::default() }
}

fn laps(laps: f64, rig: Rig) -> Simulation {
    Simulation::new(World::room(1), Flight::laps(laps, 12.0), rig, 1)
}

fn seconds(time: Time) -> f64 {
    time.since(Time::default())
}

/// A flight that has been mapped.
struct Flown {
    truth: Simulation,
    estimates: Vec<Estimate>,
    status: Status,
    path: Vec<(Time, Pose)>,
    map: PathBuf,
    _folder: Option<tempfile::TempDir>,
}

impl Flown {
    fn ate(&self) -> f64 {
        self.truth.ate(&self.path)
    }

    fn share_exported(&self) -> f64 {
        self.path.len() as f64 / self.estimates.len() as f64
    }

    fn states(&self, during: std::ops::Range<f64>) -> Vec<TrackingState> {
        let mut states: Vec<_> =
            self.estimates.iter().filter(|e| during.contains(&seconds(e.time))).map(|e| e.state).collect();
        states.dedup();
        states
    }
}

fn fly(simulation: Simulation) -> Flown {
    fly_with(simulation, &settings(), Some)
}

/// `spoil` may change or withhold each IMU sample.
fn fly_with(simulation: Simulation, settings: &Settings, spoil: impl FnMut(ImuSample) -> Option<ImuSample>) -> Flown {
    let folder = tempfile::tempdir().unwrap();
    let flown = fly_into(&folder.path().join("map"), simulation, settings, spoil, |_, _| true);
    Flown { _folder: Some(folder), ..flown }
}

/// Adds to the map, if there is one. `watch` sees each frame first, and may withhold it.
fn fly_into(
    map: &Path,
    simulation: Simulation,
    settings: &Settings,
    spoil: impl FnMut(ImuSample) -> Option<ImuSample>,
    mut watch: impl FnMut(&Mapper, &Frame) -> bool,
) -> Flown {
    fly_editing(map, simulation, settings, spoil, |mapper, frame| watch(mapper, frame))
}

/// `edit` may change each frame, or withhold it.
fn fly_editing(
    map: &Path,
    mut simulation: Simulation,
    settings: &Settings,
    mut spoil: impl FnMut(ImuSample) -> Option<ImuSample>,
    mut edit: impl FnMut(&Mapper, &mut Frame) -> bool,
) -> Flown {
    let (truth, mut estimates, mut mapper) =
        (simulation.clone(), Vec::new(), Mapper::open(map, Mode::Resume, settings).unwrap());
    while let Some(measurement) = simulation.next() {
        match measurement {
            Measurement::Odometry(sample) => mapper.push_odometry(sample),
            Measurement::Imu(sample) => spoil(sample).into_iter().for_each(|sample| mapper.push_imu(sample)),
            Measurement::Frame(frame) => {
                let mut frame = frame.clone();
                if edit(&mapper, &mut frame) {
                    estimates.push(mapper.push_frame(&frame).unwrap());
                }
            }
        }
    }
    estimates.iter().for_each(assert_sane);
    let graph = mapper.close().unwrap().unwrap();
    if !mapper.status().map_full {
        loops::assert_log_replays_to(map, &graph);
    }
    Flown { truth, estimates, status: mapper.finish().unwrap(), path: path_of(map), map: map.into(), _folder: None }
}

fn path_of(map: &Path) -> Vec<(Time, Pose)> {
    let mut path = Vec::new();
    trajectory::visit(&MapReader::open(map).unwrap(), |time, _, pose| {
        path.push((time, *pose));
        Ok(())
    })
    .unwrap();
    path
}

fn mesh_bytes(map: &Path) -> Vec<u8> {
    let file = map.with_extension("ply");
    Map::open(map).unwrap().export_mesh(&file).unwrap();
    std::fs::read(file).unwrap()
}

/// Each vertex of a map's mesh, in the world's frame.
fn vertices(map: &Path, world_from_map: &Pose) -> Vec<nalgebra::Vector3<f64>> {
    let bytes = mesh_bytes(map);
    let end = bytes.windows(11).position(|window| window == b"end_header\n").unwrap() + 11;
    let header = std::str::from_utf8(&bytes[..end]).unwrap();
    let count: usize =
        header.lines().find_map(|line| line.strip_prefix("element vertex ")).unwrap().trim().parse().unwrap();
    let stride = 4 * header.matches("property float").count() + header.matches("property uchar").count();
    let point = |vertex: &[u8]| {
        nalgebra::Point3::from(
            [0, 4, 8].map(|at| f64::from(f32::from_le_bytes(vertex[at..at + 4].try_into().unwrap()))),
        )
    };
    bytes[end..].chunks(stride).take(count).map(|vertex| (world_from_map * point(vertex)).coords).collect()
}

/// No output of any flight may be non-finite or physically absurd, or come with a state that has no pose.
fn assert_sane(estimate: &Estimate) {
    let has_pose = !matches!(estimate.state, TrackingState::Starting | TrackingState::Lost);
    assert!(estimate.odometry.is_some() == has_pose && (has_pose || estimate.map_pose.is_none()), "{estimate:?}");
    for pose in estimate.map_pose.iter().chain(estimate.odometry.iter().map(|odometry| &odometry.pose)) {
        assert!(pose.position.iter().all(|x| x.abs() < 100.0), "{estimate:?}");
        assert!((pose.orientation.iter().map(|x| x * x).sum::<f64>() - 1.0).abs() < 1e-9, "{estimate:?}");
    }
    if let Some(odometry) = &estimate.odometry {
        assert!(odometry.velocity.iter().chain(&odometry.angular_velocity).all(|x| x.abs() < 8.0), "{estimate:?}");
        // A pose that is not held may honestly be metres off.
        let most = if odometry.state == TrackingState::Tracking { 10.0 } else { 1000.0 };
        assert!((0..6).all(|i| (1e-12..most).contains(&odometry.pose_covariance[i][i])), "{estimate:?}");
    }
}
