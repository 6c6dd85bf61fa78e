//! `voxroam simulate`: saves a simulated flight, for trying the program out and for the tests.

use std::path::PathBuf;
use voxroam_core::error::{Result, bail};
use voxroam_core::geometry::Measurement;
use voxroam_sensors::recording::Writer;
use voxroam_simulator::{Flight, Imu, Rig, RightCamera, Simulation, World};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The folder for the recording
    out: PathBuf,
    /// The width of the images, which are 4:3
    #[arg(long, default_value_t = 320, value_parser = clap::value_parser!(u16).range(32..=4096))]
    width: u16,
    /// Frames a second
    #[arg(long, default_value_t = 30, value_parser = clap::value_parser!(u8).range(1..))]
    rate: u8,
    /// The length of the flight
    #[arg(long, default_value_t = 20)]
    seconds: u16,
    /// Seconds a lap
    #[arg(long, default_value_t = 16, value_parser = clap::value_parser!(u16).range(1..))]
    lap: u16,
    /// Cover the lens from this second on
    #[arg(long)]
    cover: Option<u16>,
    /// Warp the depth by this share, so that tracking drifts
    #[arg(long, default_value_t = 0.0)]
    warp: f32,
    /// Film with a stereo pair, and save no depth
    #[arg(long)]
    stereo: bool,
    /// Fly through these points, each T,X,Y,Z,YAW,PITCH, in place of laps
    #[arg(long, value_delimiter = ',', allow_hyphen_values = true)]
    through: Vec<f64>,
}

pub(crate) fn run(args: Args) -> Result<()> {
    let (width, lap) = (usize::from(args.width), f64::from(args.lap));
    let flight = match args.through.as_chunks() {
        ([], []) => Flight::laps(f64::from(args.seconds) / lap, lap),
        (waypoints, []) => Flight::through(waypoints),
        _ => bail!("--through takes six numbers a point"),
    };
    let blackouts = args.cover.iter().map(|&from| f64::from(from)..f64::INFINITY).collect();
    let rig = Rig {
        width,
        height: width * 3 / 4,
        rate: args.rate.into(),
        depth_warp: args.warp,
        blackouts,
        right: args.stereo.then(RightCamera::default),
        imu: Some(Imu::default()),
        ..Rig::default()
    };
    let (mut simulation, mut writer) = (Simulation::new(World::room(1), flight, rig, 1), Writer::create(&args.out)?);
    while let Some(measurement) = simulation.next() {
        writer.push(measurement)?;
        if let Measurement::Imu(sample) = measurement {
            writer.push_truth(sample.time, &simulation.true_pose(sample.time));
        }
    }
    writer.finish()
}
