//! Saves the live input in the map's folder, for replay. It falls behind by dropping frames, never by waiting.

use super::hub::{Hub, TICK};
use super::{lock, machine, maps};
use std::path::Path;
use std::sync::Arc;
use voxroam_core::error::{Result, bail};
use voxroam_core::geometry::{Camera, Frame, Measurement};
use voxroam_sensors::recording::Writer;

/// A recording grows far faster than a map, and must leave it this much of the disk.
const RESERVE: u64 = 1 << 30;

/// One unbroken recording. A new map or another camera begins the next.
struct Clip {
    map: Arc<Path>,
    camera: Camera,
    /// None after a failure, which is not tried again in this take.
    writer: Option<Writer>,
}

pub(super) fn run(hub: &Hub) -> Result<()> {
    let Some((tap, _)) = &hub.tap else { return Ok(()) };
    let (mut frame, mut samples, mut take) = (Frame::default(), Vec::new(), None::<Clip>);
    let report = |folder: Option<&str>, problem: Option<&str>| {
        hub.status().recorder.get_or_insert_default().report("recorder", folder, problem);
    };
    while hub.running() {
        let fresh = tap.take(&mut frame, &mut samples, TICK);
        let Some(map) = lock(&hub.map).clone() else { continue };
        if fresh && take.as_ref().is_none_or(|take| take.map != map || take.camera != frame.camera) {
            let mut folders = (1..).map(|number| map.join(maps::RECORDINGS).join(format!("{number:03}")));
            let folder = folders.find(|folder| !folder.exists()).unwrap_or_default();
            let writer = has_room(&map).and_then(|()| Writer::create(&folder));
            match &writer {
                Ok(_) => report(Some(&folder.display().to_string()), None),
                Err(error) => report(None, Some(&error.to_string())),
            }
            take = Some(Clip { map, camera: frame.camera, writer: writer.ok() });
        }
        let Some(take) = &mut take else { continue };
        let Some(writer) = &mut take.writer else { continue };
        hub.status().recorder.get_or_insert_default().count += u64::from(fresh);
        let odometry = std::iter::from_fn(|| tap.take_odometry()).map(Measurement::Odometry);
        let samples = samples.iter().map(|&sample| Measurement::Imu(sample)).chain(odometry);
        if let Err(error) = save(writer, &take.map, samples, fresh.then_some(&frame)) {
            take.writer = None;
            report(None, Some(&error.to_string()));
        }
    }
    take.and_then(|take| take.writer).map_or(Ok(()), Writer::finish)
}

fn save<'a>(
    writer: &mut Writer,
    map: &Path,
    samples: impl Iterator<Item = Measurement<'a>>,
    frame: Option<&Frame>,
) -> Result<()> {
    for sample in samples {
        writer.push(sample)?;
    }
    if let Some(frame) = frame {
        writer.push(Measurement::Frame(frame))?;
        has_room(map)?;
    }
    Ok(())
}

fn has_room(map: &Path) -> Result<()> {
    if machine::free_bytes(map).is_some_and(|free| free < RESERVE) {
        bail!(DiskFull: "stopped, to leave the disk's last GiB to the map. Make room, then restart the service");
    }
    Ok(())
}
