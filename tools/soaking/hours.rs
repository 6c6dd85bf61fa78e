//! Hours of live mapping in one room, while the sensors, the disk and the GPU fail now and then.

use crate::measure::{Flags, megabytes, size};
use crate::report::Report;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::thread::sleep;
use std::time::Duration;
use voxroam::{Backend, Frame, ImuSample, Mapper, Mode, Result, Time, TrackingState};
use voxroam_core::error::Context;
use voxroam_core::geometry::Measurement;
use voxroam_core::memory::peak_bytes;
use voxroam_simulator::{Flight, Simulation, World, faults};
use voxroam_store::MapReader;

/// Seconds: a lap of the room, the time from one fault to the next, and a fault's length.
const LAP: f64 = 20.0;
const PERIOD: f64 = 127.0;
const FAULT: f64 = 4.0;
/// The seconds after a fault within which all must be well again.
const RECOVERY: f64 = 10.0;

#[derive(Clone, Copy, PartialEq)]
enum Fault {
    CoveredLens,
    SilentImu,
    Darkness,
    Disk,
    UnpluggedCamera,
    FrozenImu,
    Fog,
    StuckClock,
}

const FAULTS: [Fault; 8] = {
    use Fault::*;
    [CoveredLens, SilentImu, Darkness, Disk, UnpluggedCamera, FrozenImu, Fog, StuckClock]
};

#[derive(clap::Args)]
pub struct Args {
    /// Simulated hours
    #[arg(long, default_value_t = 24, value_parser = clap::value_parser!(u16).range(1..=1000))]
    hours: u16,
    /// Start on a Vulkan device, and lose it. Its driver may need a larger --memory
    #[arg(long)]
    gpu: bool,
    #[command(flatten)]
    flags: Flags,
}

/// The latest fault, and the seconds since it began.
fn latest_fault(time: Time) -> Option<(Fault, f64)> {
    let seconds = time.since(Time::default());
    let number = ((seconds / PERIOD) as usize).checked_sub(1)?;
    Some((FAULTS[number % FAULTS.len()], seconds % PERIOD))
}

fn fault_at(time: Time) -> Option<Fault> {
    latest_fault(time).filter(|(_, age)| *age < FAULT).map(|(fault, _)| fault)
}

/// Makes every write to a file fail for as long as it lasts, by a limit on the size of files.
struct Outage(Rlimit);

impl Outage {
    fn begin() -> Result<Self> {
        let usual = getrlimit(Resource::Fsize);
        setrlimit(Resource::Fsize, Rlimit { current: Some(0), ..usual }).context(|| "limiting the size of files")?;
        Ok(Self(usual))
    }
}

impl Drop for Outage {
    fn drop(&mut self) {
        let _ = setrlimit(Resource::Fsize, self.0);
    }
}

#[derive(Default)]
struct Counts {
    /// The frames that no fault excuses, and those of them that were tracked and that could be stored.
    calm: u64,
    tracked: u64,
    stored: u64,
    outages: u64,
    outages_reported: u64,
    /// For each quarter of the run, and once a minute: the resident bytes, keyframes, threads and open files.
    quarters: [Vec<[u64; 4]>; 4],
}

pub fn run(args: &Args, report: &mut Report) -> Result<()> {
    let (flags, seconds) = (&args.flags, 3600.0 * f64::from(args.hours));
    let (world, mut settings) = (World::room(flags.seed as u32), flags.settings());
    let mut simulation = Simulation::new(world, Flight::laps(seconds / LAP, LAP), flags.rig(), flags.seed);
    (settings.live, settings.backend) = (true, if args.gpu { Backend::Vulkan } else { Backend::Cpu });
    // Left alone, the signal of a write beyond the limit would end the process.
    signal_hook::flag::register(signal_hook::consts::SIGXFSZ, Arc::new(AtomicBool::new(false)))
        .context(|| "catching a signal")?;
    let mut mapper = Mapper::open(flags.map(), Mode::Overwrite, &settings)?;
    let counts = fly(&mut simulation, &mut mapper)?;
    let (status, peak) = (mapper.finish()?, megabytes(peak_bytes()));

    report.note("Hours", format!("{}, {}", args.hours, flags.describe()));
    report.note("Faults", format!("{}, of {} kinds", (seconds / PERIOD) as u32, FAULTS.len()));
    let quarters = counts.quarters.each_ref().map(|samples| summary(samples));
    let [_, second, _, last] = quarters;
    let list = |figure: &dyn Fn(&[u64; 4]) -> String| quarters.each_ref().map(figure).join(" ");
    report.note("Keyframes, by quarters", list(&|quarter| quarter[1].to_string()));
    let memory = list(&|quarter| format!("{:.1}", megabytes(quarter[0])));
    report.check("Resident MB, by quarters", memory, "last within 5% of second", last[0] <= second[0] * 21 / 20);
    for (name, column) in [("Threads, by quarters", 2), ("Open files, by quarters", 3)] {
        let is_flat = (1..=second[column]).contains(&last[column]);
        report.check(name, list(&|quarter| quarter[column].to_string()), "last at most second", is_flat);
    }
    report.at_most("Peak memory", peak, flags.memory as f64, "MB");
    for (name, count) in [("Tracked, between faults", counts.tracked), ("Storing, between faults", counts.stored)] {
        let share = 100.0 * count as f64 / counts.calm as f64;
        report.check(name, format!("{share:.2}% of the frames"), "at least 99%", share >= 99.0);
    }
    let Counts { outages, outages_reported, .. } = counts;
    report.check(
        "Disk failures reported",
        format!("{outages_reported} of {outages}"),
        "all",
        outages_reported == outages,
    );
    if args.gpu {
        report.check("Back end", &status.backend, "vulkan, then cpu", status.backend == "vulkan, then cpu");
    }
    let (map, mut path) = (MapReader::open(&flags.map())?, Vec::new());
    voxroam_export::trajectory::visit(&map, |time, state, pose| {
        path.extend((state == TrackingState::Tracking).then_some((time, *pose)));
        Ok(())
    })?;
    report.note("Map", format!("{} keyframes, {:.0} MB", status.keyframes, megabytes(size(&flags.map()))));
    let is_whole = path.len() as u64 >= counts.tracked;
    report.check("Tracked frames in the trajectory", path.len(), format!("at least {}", counts.tracked), is_whole);
    report.at_most("Their ATE", 100.0 * simulation.ate(&path), 2.0, "cm");
    Ok(())
}

/// The most bytes and keyframes. Of threads and files it is the median, since a compaction has some for a moment.
fn summary(samples: &[[u64; 4]]) -> [u64; 4] {
    std::array::from_fn(|column| {
        let mut values: Vec<u64> = samples.iter().map(|sample| sample[column]).collect();
        values.sort_unstable();
        if column < 2 { values.last() } else { values.get(values.len() / 2) }.copied().unwrap_or(0)
    })
}

fn fly(simulation: &mut Simulation, mapper: &mut Mapper) -> Result<Counts> {
    let (seconds, period) = (simulation.flight.seconds(), Duration::from_secs_f64(1.0 / simulation.rig.rate));
    let (mut counts, mut frame, mut last_sample) = (Counts::default(), Frame::default(), None);
    let (mut outage, mut was_reported, mut minute) = (None, false, 0);
    while let Some(measurement) = simulation.next() {
        let seen = match measurement {
            Measurement::Frame(seen) => seen,
            Measurement::Imu(sample) => {
                match (fault_at(sample.time), last_sample) {
                    (Some(Fault::SilentImu), _) => {}
                    (Some(Fault::FrozenImu), Some(last)) => mapper.push_imu(ImuSample { time: sample.time, ..last }),
                    _ => mapper.push_imu(*last_sample.insert(sample)),
                }
                continue;
            }
            _ => continue,
        };
        let (fault, now) = (fault_at(seen.time), seen.time.since(Time::default()));
        if fault != Some(Fault::StuckClock) {
            frame.clone_from(seen);
        }
        match fault {
            Some(Fault::UnpluggedCamera) => continue,
            Some(Fault::CoveredLens) => {
                frame.depth.pixels_mut().fill(0);
                frame.colour.pixels_mut().fill([0; 3]);
            }
            Some(Fault::Darkness) => frame.colour.pixels_mut().fill([0; 3]),
            Some(Fault::Fog) => faults::fog(&mut frame, 1.0),
            Some(Fault::Disk) if outage.is_none() => {
                (outage, was_reported) = (Some(Outage::begin()?), false);
                counts.outages += 1;
            }
            _ => {}
        }
        outage.take_if(|_| fault != Some(Fault::Disk));
        let estimate = match mapper.push_frame(&frame) {
            Err(_) if fault == Some(Fault::StuckClock) => continue,
            other => other?,
        };
        // Frames come far faster than a camera's, so the back end is given its time.
        let mut status = mapper.status();
        while (1e-9..1.0).contains(&status.busy_seconds) {
            sleep(Duration::from_millis(1));
            status = mapper.status();
        }
        let is_calm = latest_fault(frame.time).is_none_or(|(_, age)| age > FAULT + RECOVERY);
        let has_problem = status.storage_problem.is_some();
        if has_problem && outage.is_some() {
            counts.outages_reported += u64::from(!std::mem::replace(&mut was_reported, true));
        }
        // The log is synced and tried again by the clock, so an outage and its end pass in real time.
        if !is_calm && (has_problem || outage.is_some()) {
            sleep(period);
        }
        if !is_calm {
            continue;
        }
        counts.calm += 1;
        counts.tracked += u64::from(estimate.state == TrackingState::Tracking && estimate.map_pose.is_some());
        counts.stored += u64::from(!status.map_full);
        if std::mem::replace(&mut minute, now as u64 / 60) != minute {
            let count = |folder| std::fs::read_dir(folder).map_or(0, |entries| entries.count() as u64);
            let held @ [resident, _, threads, _] =
                [status.resident_bytes, status.keyframes, count("/proc/self/task"), count("/proc/self/fd")];
            counts.quarters[(4.0 * now / seconds) as usize].push(held);
            if minute % 15 == 0 {
                let (keyframes, resident) = (status.keyframes, megabytes(resident));
                eprintln!(
                    "{}:{:02} h: {keyframes} keyframes, {resident:.1} MB, {threads} threads",
                    minute / 60,
                    minute % 60
                );
            }
        }
    }
    Ok(counts)
}
