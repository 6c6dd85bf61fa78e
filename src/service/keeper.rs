//! The thread that opens and closes maps, so that the tracker never waits for the disk.

use super::maps::Maps;
use crate::mapper::{Input, Mapper, Rig, Target};
use crate::settings::Settings;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::thread::JoinHandle;
use voxroam_core::error::{Context, ErrorKind, Result};
use voxroam_core::model::{BaseCalibration, ImuCalibration};
use voxroam_obstacles::Body;
use voxroam_store::{MapReader, Mode};

/// More than can be outstanding: an opening, and a closing each of a map and of a temporary one.
const MOST_WAITING: usize = 4;

/// A mapper, and the folder that it stores into.
pub(super) struct Open {
    pub mapper: Mapper,
    pub folder: PathBuf,
    /// Whether it only stands in until a map on the disk can be opened.
    pub is_temporary: bool,
}

enum Job {
    Open { is_new: bool, calibration: Option<ImuCalibration> },
    Close(Box<Open>, Option<SyncSender<Result<()>>>),
}

pub(super) struct Keeper {
    jobs: SyncSender<Job>,
    opened: Receiver<Result<Open>>,
    thread: JoinHandle<()>,
}

impl Keeper {
    pub fn spawn(mut maps: Maps, settings: Settings, body: Body) -> Result<Self> {
        let ((jobs, inbox), (outbox, opened)) = (sync_channel(MOST_WAITING), sync_channel(1));
        let work = move || {
            // Ahead of the first frame, since it reads all of a map's records.
            let is_new = maps.to_continue().is_none() && maps.to_localise().is_none();
            let mut stored = is_new.then(|| stored_calibration(&maps, &settings));
            for job in inbox {
                match job {
                    Job::Open { is_new, calibration } => {
                        if is_new {
                            maps.move_on();
                        }
                        let recall = |maps: &Maps| {
                            let known = stored.take().unwrap_or_else(|| stored_calibration(maps, &settings));
                            Rig { imu: calibration.or(known.imu), body, ..known }
                        };
                        let rig = Rig { imu: calibration, body, ..Rig::default() };
                        let _ = outbox.send(open(&mut maps, &settings, rig, recall));
                    }
                    Job::Close(open, reply) => {
                        let outcome = close(*open).inspect_err(|error| log::error!("{error}"));
                        // The client may have given up waiting.
                        reply.map(|reply| reply.send(outcome));
                    }
                }
            }
        };
        let thread =
            std::thread::Builder::new().name("maps".into()).spawn(work).context(|| "starting the maps' thread")?;
        Ok(Self { jobs, opened, thread })
    }

    /// Begins to open the map to continue, or a new one. `calibration` is one that is newer than any stored.
    pub fn open(&self, is_new: bool, calibration: Option<ImuCalibration>) {
        let _ = self.jobs.send(Job::Open { is_new, calibration });
    }

    /// The outcome of [`Self::open`], once there is one.
    pub fn opened(&self) -> Option<Result<Open>> {
        self.opened.try_recv().ok()
    }

    pub fn close(&self, open: Open, reply: Option<SyncSender<Result<()>>>) {
        let _ = self.jobs.send(Job::Close(Box::new(open), reply));
    }

    /// Waits for all that it has been given.
    pub fn finish(self) {
        drop((self.jobs, self.opened));
        let _ = self.thread.join();
    }
}

/// The latest calibrations of the IMU and of the base, so that they need not be flown or driven for again.
fn stored_calibration(maps: &Maps, settings: &Settings) -> Rig {
    let mut rig = Rig::default();
    for map in maps.back_to_last_worthwhile().into_iter().filter_map(|map| MapReader::open_quickly(&map).ok()) {
        rig.imu = rig.imu.or(map.state().calibration).filter(|_| settings.imu_calibration.is_none());
        let is_current = |base: &BaseCalibration| !base.is_configured || settings.base_from_camera.is_some();
        rig.learnt_base = rig.learnt_base.or(map.state().base.filter(is_current));
    }
    rig
}

/// `recall` gives the rig for a new map.
fn open(maps: &mut Maps, settings: &Settings, rig: Rig, recall: impl FnOnce(&Maps) -> Rig) -> Result<Open> {
    if let Some(map) = maps.to_localise() {
        let (scratch, input) = (maps.fresh_scratch(), Input { rig, keeps_voxel: true, ..Input::default() });
        let mapper = Mapper::start(Target::Localisation { map, scratch: &scratch }, settings, input)?;
        log::info!("localising in {}", map.display());
        return Ok(Open { mapper, folder: map.into(), is_temporary: false });
    }
    let start = |folder: &Path, mode, rig| -> Result<Open> {
        let mapper = Mapper::start(Target::Map(folder, mode), settings, Input { rig, ..Input::default() })?;
        Ok(Open { mapper, folder: folder.into(), is_temporary: false })
    };
    if let Some(map) = maps.to_continue() {
        match start(&map, Mode::Resume, rig) {
            Ok(open) => {
                maps.opened(&map);
                log::info!("continuing {}", map.display());
                return Ok(open);
            }
            // Whoever holds it will let go.
            Err(error) if error.kind() == ErrorKind::Busy => return Err(error),
            Err(error) => {
                // A disk that has failed is no reason to give the map up.
                maps.check_writable()?;
                maps.spare(&map)?;
                log::error!("{error}. That map is left as it is, and a new one is begun");
            }
        }
    }
    maps.check_writable()?;
    let open = start(&maps.next(), Mode::Create, recall(maps)).context(|| "beginning a map")?;
    maps.opened(&open.folder);
    log::info!("mapping into {}", open.folder.display());
    Ok(open)
}

fn close(Open { mapper, folder, is_temporary }: Open) -> Result<()> {
    let finished = mapper.finish();
    if is_temporary {
        return finished.and(std::fs::remove_dir_all(&folder).context(|| folder.display()));
    }
    let keyframes = finished?.keyframes;
    log::info!("closed {} with {keyframes} keyframes", folder.display());
    Ok(())
}

#[test]
fn a_map_that_is_busy_is_waited_for_and_one_that_is_damaged_is_spared() {
    use crate::config::{OnBoot, Service};
    let folder = tempfile::tempdir().unwrap();
    let service = Service { maps: folder.path().into(), on_boot: OnBoot::Continue, ..Service::default() };
    let mut maps = Maps::new(&service, "a".into()).unwrap();
    let mut next = || open(&mut maps, &Settings::default(), Rig::default(), |_| Rig::default());
    let first = next().unwrap();
    assert_eq!(next().err().map(|error| error.kind()), Some(ErrorKind::Busy));
    close(first).unwrap();
    std::fs::write(folder.path().join("map-0001/log/00000000.vxlog"), [7; 4096]).unwrap();
    assert!(next().unwrap().folder.ends_with("map-0002") && folder.path().join("map-0001.keep").exists());
}
