//! Emulated USB sensors for the guest of `tools/test-guest`. It shares no code with the program that it tests.
//!
//! `usb-rig prepare RECORDING FOLDER` on the host. In the guest, `usb-rig clock` prints a START for
//! `usb-rig SENSOR FOLDER START`, where SENSOR is d435, d435i, d435i-still, gemini or imu, and for
//! `usb-rig score FOLDER START [DEMAND...]`. Ending a sensor's process unplugs it.

mod bus;
mod camera;
mod flight;
mod gemini;
mod imu;
mod motion;
mod realsense;
mod video;

use camera::{Camera, Model};
use std::path::Path;

/// The second of its flight at which the D435i hangs.
const HANG: f64 = 24.0;

/// Seconds on CLOCK_MONOTONIC.
fn clock() -> f64 {
    let now = rustix::time::clock_gettime(rustix::time::ClockId::Monotonic);
    now.tv_sec as f64 + now.tv_nsec as f64 * 1e-9
}

/// Plugs a camera in until its flight ends. The D435i hangs on the way. When it is told to restart, it returns with the
/// newer firmware, so that one flight has both sizes of report.
fn fly(name: &str, folder: &Path, start: f64) -> Result<(), Box<dyn std::error::Error>> {
    // SAFETY: nothing changes the file while the guest runs.
    let frames = unsafe { memmap2::Mmap::map(&std::fs::File::open(folder.join("frames"))?)? };
    let model = match name {
        "d435" => Model::D435,
        "gemini" => Model::Gemini,
        _ => Model::D435i,
    };
    for has_restarted in [false, true] {
        let mut camera = Camera::new(model, &frames, start);
        (camera.is_still, camera.realsense.is_new) = (name == "d435i-still", has_restarted);
        if model == Model::D435i {
            camera.motion = Some(motion::Motion::new(&flight::rows(&folder.join("groundtruth.txt"))?, camera.is_still));
        }
        if name == "d435i" && !has_restarted {
            camera.hangs_at = HANG;
        }
        bus::plug(&mut camera, 0)?;
        println!(
            "its colour exposure went from {:.1} to {:.1} ms",
            camera.exposures[0] * 1e3,
            camera.exposures[1] * 1e3
        );
        if !camera.realsense.must_restart {
            break;
        }
        println!("it restarts at {:.1} s", clock() - start);
        std::thread::sleep(std::time::Duration::from_secs(1));
    }
    Ok(())
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["clock"] => println!("{}", clock()),
        ["prepare", recording, folder] => flight::prepare(recording.as_ref(), folder.as_ref())?,
        ["score", folder, start, ref demands @ ..] => flight::score(folder.as_ref(), start.parse()?, demands)?,
        [name @ ("d435" | "d435i" | "d435i-still" | "gemini"), folder, start] => {
            fly(name, folder.as_ref(), start.parse()?)?
        }
        ["imu", folder, start] => {
            let samples = flight::rows(&Path::new(folder).join("imu.txt"))?;
            bus::plug(&mut imu::Imu { samples, start: start.parse()?, next: 0, next_batch: 0.0 }, 1)?;
        }
        _ => return Err("see the top of tests/rigs/usb/main.rs for the usage".into()),
    }
    Ok(())
}
