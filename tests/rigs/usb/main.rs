//! Emulated USB sensors for the guest of `tools/test-guest`. It shares no code with the program that it tests.
//!
//! `usb-rig prepare RECORDING FOLDER` on the host. In the guest, `usb-rig clock` prints a START for
//! `usb-rig camera|imu|score FOLDER START`. Ending a sensor's process unplugs it.

mod bus;
mod camera;
mod flight;
mod imu;

use std::path::Path;

/// Seconds on CLOCK_MONOTONIC.
fn clock() -> f64 {
    let now = rustix::time::clock_gettime(rustix::time::ClockId::Monotonic);
    now.tv_sec as f64 + now.tv_nsec as f64 * 1e-9
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["clock"] => println!("{}", clock()),
        ["prepare", recording, folder] => flight::prepare(recording.as_ref(), folder.as_ref())?,
        ["score", folder, start] => flight::score(folder.as_ref(), start.parse()?)?,
        ["camera", folder, start] => {
            // SAFETY: nothing changes the file while the guest runs.
            let frames = unsafe { memmap2::Mmap::map(&std::fs::File::open(Path::new(folder).join("frames"))?)? };
            bus::plug(camera::Camera::new(frames, start.parse()?), 0)?;
        }
        ["imu", folder, start] => {
            let samples = flight::rows(&Path::new(folder).join("imu.txt"))?;
            bus::plug(imu::Imu { samples, start: start.parse()?, next: 0, next_batch: 0.0 }, 1)?;
        }
        _ => return Err("see the top of tests/rigs/usb/main.rs for the usage".into()),
    }
    Ok(())
}
