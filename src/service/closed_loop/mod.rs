//! Flights in which a simulated vehicle is steered by nothing but the service's MAVLink bytes.

mod companion;
mod vehicle;

use super::status::Status;
use companion::{Companion, Moment, serve_if_asked};
use nalgebra::Vector3;
use std::f64::consts::TAU;
use std::ops::Range;
use std::os::unix::fs::symlink;
use std::time::{Duration, Instant};
use tempfile::TempDir;
use vehicle::{Airframe, KEPT_DISTANCE, STEP, StandIn, heading};
use voxroam_core::geometry::pose;
use voxroam_store::MapReader;

/// Seconds on the sensors' clock at the start of a flight.
const EPOCH: f64 = 100.0;
/// The camera runs at 20 Hz.
const STEPS_A_FRAME: usize = 10;
/// Seconds for which a killed service is away: systemd's `RestartSec`.
const RESTART_SECONDS: f64 = 1.0;
const GYRO_BIAS: Vector3<f64> = Vector3::new(0.002, -0.003, 0.002);
const ACCEL_BIAS: Vector3<f64> = Vector3::new(0.03, -0.02, 0.05);

#[derive(Default)]
struct Plan {
    seconds: f64,
    /// Each leg's times, and its metres north and east and its turn in radians.
    legs: Vec<(Range<f64>, [f64; 3])>,
    blackout: Range<f64>,
    kills: Vec<f64>,
    failed_disk: Range<f64>,
    /// When a person steps into the way, and how far north.
    person: Option<(f64, f64)>,
}

impl Plan {
    /// The position to be at, with its velocity and acceleration, and the heading.
    fn target(&self, seconds: f64) -> ([Vector3<f64>; 3], f64) {
        let (mut motion, mut yaw) = ([Vector3::zeros(); 3], 0.0);
        for (Range { start, end }, [north, east, turn]) in &self.legs {
            let (span, angle) = (end - start, TAU * ((seconds - start) / (end - start)).clamp(0.0, 1.0));
            let shares = [(angle - angle.sin()) / TAU, (1.0 - angle.cos()) / span, TAU * angle.sin() / span.powi(2)];
            motion.iter_mut().zip(shares).for_each(|(sum, share)| *sum += Vector3::new(*north, *east, 0.0) * share);
            yaw += turn * shares[0];
        }
        (motion, yaw)
    }

    /// Flies it, in a wind that the stand-in is not told of.
    fn fly(&self) -> Flown {
        let (mut stand_in, folder, mut random) =
            (StandIn::new(), tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(1));
        let (maps, link) = (folder.path().join("maps"), stand_in.address());
        let settings = format!(
            "map = {{ backend = 'cpu', voxel = 0.08 }}\nservice = {{ maps = 'maps', socket = 'socket' }}\n[autopilot]\n\
             link = 'udp:{link}'\nrate = 100\nobstacles = true\ncamera_position = [0.1, 0, 0]\ncamera_angles = [0, -10, 0]"
        );
        std::fs::write(folder.path().join("robot.toml"), settings).unwrap();
        std::fs::create_dir(folder.path().join("disk")).unwrap();
        let (mut airframe, mut companion, mut track, mut disk_failed) = (Airframe::default(), None, Vec::new(), None);
        for frame in 0..(self.seconds / STEP) as usize / STEPS_A_FRAME {
            let (began, mut moment) = (Instant::now(), Moment::default());
            for step in frame * STEPS_A_FRAME..(frame + 1) * STEPS_A_FRAME {
                let seconds = step as f64 * STEP;
                let (motion, yaw) = self.target(seconds);
                let (command, yaw_rate) = stand_in.steer(motion, yaw);
                let wind = Vector3::new(0.25, -0.2, 0.1)
                    * ((seconds - 2.0) / 2.0).clamp(0.0, 1.0)
                    * (1.0 + 0.2 * (0.5 * seconds).sin());
                let [turn, force] =
                    airframe.advance((pose::exp(Vector3::z() * airframe.yaw) * command, yaw_rate), wind);
                let mut noise = |sigma: f64| Vector3::from_fn(|_, _| sigma * 12f64.sqrt() * (random.f64() - 0.5));
                moment.samples.push((
                    seconds + STEP / 2.0,
                    (turn + GYRO_BIAS + noise(0.003)).into(),
                    (force + ACCEL_BIAS + noise(0.03)).into(),
                ));
                moment.seconds = seconds + STEP;
            }
            let now = moment.seconds;
            (moment.local_from_body, moment.is_dark) = (airframe.pose(), self.blackout.contains(&now));
            moment.person = self.person.map(|(arrival, north)| [north, 1.2 * (arrival - now)]).filter(|at| at[1] < 1.5);
            moment.person = moment.person.map(|[north, east]| [north, east.max(0.0)]);
            moment.has_disk_failed = self.failed_disk.contains(&now);
            if disk_failed.replace(moment.has_disk_failed) != Some(moment.has_disk_failed) {
                let _ = std::fs::remove_file(&maps);
                symlink(if moment.has_disk_failed { "gone" } else { "disk" }, &maps).unwrap();
            }
            if self.kills.iter().any(|&kill| (kill..kill + RESTART_SECONDS).contains(&now)) {
                companion = None;
            } else {
                stand_in.report();
                let status = companion.get_or_insert_with(|| Companion::start(folder.path())).sense(&moment);
                track.push((now, airframe, status));
                // The service's timers run by the real clock.
                let left = Duration::from_secs_f64(STEP * STEPS_A_FRAME as f64).saturating_sub(began.elapsed());
                std::thread::sleep(left.max(Duration::from_millis(15)));
            }
            stand_in.listen(now);
        }
        Flown { track, stand_in, folder }
    }
}

struct Flown {
    /// At each frame that the service was there for.
    track: Vec<(f64, Airframe, Status)>,
    stand_in: StandIn,
    folder: TempDir,
}

impl Flown {
    fn during(&self, span: Range<f64>) -> impl Iterator<Item = &(f64, Airframe, Status)> {
        self.track.iter().filter(move |(seconds, ..)| span.contains(seconds))
    }

    fn at(&self, seconds: f64) -> &(f64, Airframe, Status) {
        self.during(seconds - 1e-6..f64::MAX).next().unwrap()
    }

    /// The worst error in degrees of the headings that were sent in this time.
    fn heading_error(&self, span: Range<f64>) -> f64 {
        let sent = self.stand_in.poses.iter().filter(|(seconds, _)| span.contains(seconds));
        let error = |(_, message): &(f64, _)| {
            let mavlink::dialects::common::ODOMETRY_DATA { time_usec, .. } = message;
            let truth = self.at(*time_usec as f64 * 1e-6 - EPOCH - STEP).1.pose().rotation.euler_angles().2;
            (2.0 * ((heading(message) - truth) / 2.0).sin().asin()).abs().to_degrees()
        };
        sent.map(error).reduce(f64::max).expect("no pose was sent")
    }
}

#[test]
fn it_hovers_flies_a_square_and_stops_short_of_a_person_through_a_blackout_two_kills_and_a_failed_disk() {
    serve_if_asked();
    const PERSON: f64 = 2.3;
    let sides = [[1.2, 0.0, 0.3], [0.0, 1.2, 0.0], [-1.2, 0.0, -0.3], [0.0, -1.2, 0.0]];
    let square = (0..4).map(|side| (9.0 + 4.0 * side as f64..13.0 + 4.0 * side as f64, sides[side]));
    let plan = Plan {
        seconds: 34.0,
        legs: square.chain([(26.0..33.0, [3.0, 0.0, 0.0])]).collect(),
        blackout: 6.0..8.0,
        kills: vec![14.5, 22.5],
        failed_disk: 18.0..27.0,
        person: Some((28.5, PERSON)),
    };
    let flown = plan.fly();
    let astray = |span| {
        flown.during(span).map(|(t, airframe, _)| (airframe.position - plan.target(*t).0[0]).norm()).fold(0.0, f64::max)
    };
    let (hovering, on_the_square, turned) = (astray(0.0..9.0), astray(9.0..28.0), flown.heading_error(0.0..34.0));
    let gap = flown.during(26.0..34.0).map(|(_, airframe, _)| PERSON - 0.15 - airframe.position.x).fold(9.0, f64::min);
    println!(
        "astray by {hovering:.3} m hovering and {on_the_square:.3} m on the square; heading {turned:.2}°; gap {gap:.2} m"
    );
    assert!(hovering < 0.2 && on_the_square < 0.2 && turned < 2.0);
    assert!((KEPT_DISTANCE - 0.2..KEPT_DISTANCE + 0.2).contains(&gap));

    // Poses and obstacles pause only while the service is away, and storing only while the disk is.
    let streams = [
        flown.stand_in.poses.iter().map(|pose| pose.0).collect::<Vec<_>>(),
        flown.stand_in.ahead.iter().map(|ahead| ahead.0).collect(),
    ];
    for pair in streams.iter().flat_map(|times| times.windows(2)) {
        let is_restart = plan.kills.iter().any(|kill| (pair[0]..pair[1]).contains(&(kill + 0.5)));
        assert!(pair[1] - pair[0] < if is_restart { RESTART_SECONDS + 1.0 } else { 0.45 }, "nothing came in {pair:?}");
    }
    let is_storing = |seconds| flown.at(seconds).2.storage_problem.is_none();
    assert_eq!([17.5, 20.0, 25.0, 33.5].map(is_storing), [true, false, false, true]);
    assert_eq!(MapReader::open(&flown.folder.path().join("maps/map-0001")).unwrap().state().sessions.len(), 3);
}

#[test]
fn the_heading_is_right_after_a_six_second_blackout_with_a_turn_in_it() {
    serve_if_asked();
    // The turn is so wide that the camera comes back to a view that it has never seen.
    let plan = Plan { seconds: 15.0, legs: vec![(8.0..12.0, [0.5, 0.3, 2.4])], blackout: 7.0..13.0, ..Plan::default() };
    let flown = plan.fly();
    let (resumed, message) = flown.stand_in.poses.iter().find(|(seconds, _)| *seconds >= 13.0).unwrap();
    let off = (Vector3::new(message.x, message.y, message.z).cast() - flown.at(*resumed).1.position).norm();
    let (during, after) = (flown.heading_error(7.0..13.0), flown.heading_error(13.0..15.0));
    println!(
        "heading within {during:.2}° in the blackout and {after:.2}° after; resumed at {resumed:.2} s, {off:.2} m off"
    );
    assert!(during < 2.0 && after < 2.0 && *resumed < 13.5);
}
