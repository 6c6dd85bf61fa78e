//! Saves the live input in the map's folder, for replay. It falls behind by dropping frames, never by waiting.

use super::hub::{Hub, TICK};
use super::inbox::Inbox;
use super::{lock, machine, maps};
use crate::error::{Result, bail};
use crate::geometry::{Camera, Frame, Measurement};
use crate::sensors::recording::Writer;
use std::path::{Path, PathBuf};

/// A recording grows far faster than a map, and must leave it this much of the disk.
const RESERVE: u64 = 1 << 30;

/// One unbroken recording. A new map or another camera begins the next.
struct Take {
    map: PathBuf,
    camera: Camera,
    /// None after a failure, which is not tried again in this take.
    writer: Option<Writer>,
}

pub(super) fn run(hub: &Hub, tap: &Inbox) -> Result<()> {
    let (mut frame, mut samples, mut take) = (Frame::default(), Vec::new(), None::<Take>);
    let report = |folder: Option<&str>, problem: Option<&str>| {
        hub.status().recorder.get_or_insert_default().report("recorder", folder, problem);
    };
    while hub.running() {
        let fresh = tap.take(&mut frame, &mut samples, TICK);
        let Some((map, _)) = lock(&hub.map).clone() else { continue };
        if fresh && take.as_ref().is_none_or(|take| take.map != map || take.camera != frame.camera) {
            let folders = (1..).map(|number| map.join(maps::RECORDINGS).join(format!("{number:03}")));
            let folder = folders.into_iter().find(|folder| !folder.exists()).unwrap_or_default();
            let writer = has_room(&map).and_then(|()| Writer::create(&folder));
            match &writer {
                Ok(_) => report(Some(&folder.display().to_string()), None),
                Err(error) => report(None, Some(&error.to_string())),
            }
            take = Some(Take { map, camera: frame.camera, writer: writer.ok() });
        }
        let Some(Take { map, writer: slot @ Some(_), .. }) = &mut take else { continue };
        let mut measurements =
            samples.iter().copied().map(Measurement::Imu).chain(fresh.then_some(Measurement::Frame(&frame)));
        let written = slot.iter_mut().try_for_each(|writer| measurements.try_for_each(|item| writer.push(item)));
        hub.status().recorder.get_or_insert_default().count += u64::from(fresh);
        if let Err(error) = written.and_then(|()| if fresh { has_room(map) } else { Ok(()) }) {
            *slot = None;
            report(None, Some(&error.to_string()));
        }
    }
    take.and_then(|take| take.writer).map_or(Ok(()), Writer::finish)
}

fn has_room(map: &Path) -> Result<()> {
    if machine::free_bytes(map).is_some_and(|free| free < RESERVE) {
        bail!("stopped, to leave the disk's last GiB to the map. Make room, then restart the service");
    }
    Ok(())
}
