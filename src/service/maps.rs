//! The service's folder of maps: their names, which one a start carries on with, and which may be deleted.
//!
//! Maps are numbered and not dated, since a board without a battery boots with any date.

use crate::config::{OnBoot, Service};
use std::fs;
use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use voxroam_core::error::{Context, Result};
use voxroam_store::folder;
use voxroam_store::segment::{BadHeader, HEADER_BYTES, Header};

/// Holds the boot id and the name of the map that was last opened.
const CURRENT: &str = ".current";
/// Holds what is made while localising, until the map is closed.
const SCRATCH: &str = ".localizing";
/// The extension of an empty file beside a map, which keeps that map from being deleted.
const SPARED: &str = "keep";
/// In a map's folder, the folder of its recordings.
pub(super) const RECORDINGS: &str = "recordings";
/// A map whose log is smaller is a false start: this is about eight keyframes at 640x480.
const WORTHWHILE_BYTES: u64 = 1 << 20;
/// Room for a map's folders and its first segment.
const TRIAL_BYTES: usize = 16 << 10;
const FOLDER_PATIENCE: std::time::Duration = std::time::Duration::from_millis(300);

fn unwritable(folder: &Path) -> String {
    format!("{}: cannot write maps here (service.maps or --maps names another folder)", folder.display())
}

fn is_worthwhile(map: &Path) -> bool {
    let segments = fs::read_dir(map.join(folder::LOG)).into_iter().flatten().flatten();
    segments.filter_map(|segment| Some(segment.metadata().ok()?.len())).sum::<u64>() >= WORTHWHILE_BYTES
}

/// Whether a newer release has written to a map. It would have begun the last segment.
fn is_newer(map: &Path) -> bool {
    let Some(&last) = folder::segments(map).ok().flatten().unwrap_or_default().last() else { return false };
    let (path, mut header) = (folder::segment_path(&map.join(folder::LOG), last), [0; HEADER_BYTES]);
    let is_read = fs::File::open(path).and_then(|mut file| file.read_exact(&mut header)).is_ok();
    is_read && matches!(Header::decode(&header), Err(BadHeader::Newer(_)))
}

fn name(number: u32) -> String {
    format!("map-{number:04}")
}

/// The number of the map with this name, if the service would have named it so.
pub(super) fn number(text: &str) -> Option<u32> {
    text.strip_prefix("map-")?.parse().ok().filter(|&number| name(number) == text)
}

pub(super) fn boot_id() -> String {
    fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default().trim().into()
}

#[derive(Clone)]
pub(super) struct Maps {
    settings: Service,
    boot: String,
    moved_on: bool,
}

impl Maps {
    /// Makes the folder. It fails only if the settings are at fault: the service runs on a failed or stalled disk too.
    pub fn new(settings: &Service, boot: String) -> Result<Self> {
        let (folder, (done, is_done)) = (settings.maps.clone(), std::sync::mpsc::channel());
        let make = move || {
            let made = fs::create_dir_all(&folder);
            done.send(made.and_then(|()| Ok(rustix::fs::access(&folder, rustix::fs::Access::WRITE_OK)?)))
        };
        std::thread::Builder::new().name("maps".into()).spawn(make).context(|| "starting the maps' thread")?;
        match is_done.recv_timeout(FOLDER_PATIENCE) {
            Ok(Err(error)) if matches!(error.raw_os_error(), Some(libc::EACCES | libc::ENOTDIR)) => {
                Err(error).context(|| unwritable(&settings.maps))
            }
            _ => Ok(Self { settings: settings.clone(), boot, moved_on: false }),
        }
    }

    /// Fails unless the disk takes a write now.
    pub fn check_writable(&self) -> Result<()> {
        let (folder, trial) = (&self.settings.maps, self.settings.maps.join(".trial"));
        let written = fs::create_dir_all(folder).and_then(|()| {
            let mut file = fs::File::create(&trial)?;
            file.write_all(&[0; TRIAL_BYTES]).and_then(|()| file.sync_data())
        });
        let _ = fs::remove_file(&trial);
        written.context(|| unwritable(folder))
    }

    fn numbers(&self) -> Vec<u32> {
        let entries = fs::read_dir(&self.settings.maps).into_iter().flatten().flatten();
        let mut numbers: Vec<_> = entries.filter_map(|entry| number(entry.file_name().to_str()?)).collect();
        numbers.sort_unstable();
        numbers
    }

    fn path(&self, number: u32) -> PathBuf {
        self.settings.maps.join(name(number))
    }

    /// What [`CURRENT`] holds while this map is written. Naming another map to localise in ends its effect.
    fn note(&self, map: &Path) -> String {
        let after = self.settings.localize.as_ref().map(|known| format!(" after {}", known.display()));
        format!("{} {}{}", self.boot, map.file_name().unwrap_or_default().display(), after.unwrap_or_default())
    }

    /// Whether a map was the last to be opened, and in this same boot.
    fn is_current(&self, map: &Path) -> bool {
        !self.boot.is_empty()
            && fs::read_to_string(self.settings.maps.join(CURRENT)).is_ok_and(|note| note == self.note(map))
    }

    /// The map that a start adds to: the latest, if the settings say so or if it was opened in this same boot.
    pub fn to_continue(&self) -> Option<PathBuf> {
        let latest = self.newest_first().next().filter(|_| !self.moved_on)?;
        (self.is_current(&latest) || self.settings.on_boot == OnBoot::Continue).then_some(latest)
    }

    /// The map to localise in, until a new one is asked for in this boot.
    pub fn to_localise(&self) -> Option<&Path> {
        let is_mapping = || self.moved_on || self.newest_first().next().is_some_and(|latest| self.is_current(&latest));
        self.settings.localize.as_deref().filter(|_| !is_mapping())
    }

    pub fn is_for_localising(&self, map: &Path) -> bool {
        self.settings.localize.as_ref().is_some_and(|own| own == map)
    }

    /// The folder for localising's scratch files, without what a killed service has left there.
    pub fn fresh_scratch(&self) -> PathBuf {
        let scratch = self.settings.maps.join(SCRATCH);
        let _ = fs::remove_dir_all(&scratch);
        scratch
    }

    pub fn next(&self) -> PathBuf {
        self.path(self.numbers().last().map_or(1, |latest| latest.saturating_add(1)))
    }

    /// The false starts since the latest real map, newest first, and then that map.
    pub fn back_to_last_worthwhile(&self) -> Vec<PathBuf> {
        let false_starts = self.newest_first().take_while(|map| !is_worthwhile(map)).count();
        self.newest_first().take(false_starts + 1).collect()
    }

    fn newest_first(&self) -> impl Iterator<Item = PathBuf> {
        self.numbers().into_iter().rev().map(|number| self.path(number))
    }

    /// No map is continued until a new one has been opened.
    pub fn move_on(&mut self) {
        self.moved_on = true;
    }

    /// Notes that this boot is writing `map`.
    pub fn opened(&mut self, map: &Path) {
        if let Err(error) = fs::write(self.settings.maps.join(CURRENT), self.note(map)) {
            log::warn!("{}: {error}. A restart of the service will begin a new map", self.settings.maps.display());
        }
        self.moved_on &= !self.is_current(map);
    }

    /// Keeps a map from ever being pruned.
    pub fn spare(&self, map: &Path) -> Result<()> {
        let mark = map.with_extension(SPARED);
        fs::File::create(&mark).and_then(|_| folder::sync_parent(&mark)).context(|| mark.display())
    }

    /// Deletes the maps before the latest `keep_maps`, of which only the newest may be a false start.
    /// Anything renamed, linked, in use, named for localising, marked, of a newer format or not a map is spared.
    pub fn prune(&self) {
        let Some(keep) = self.settings.keep_maps else { return };
        let is_map = |path: &PathBuf| !path.is_symlink() && folder::segments(path).is_ok_and(|found| found.is_some());
        let is_ours = |path: &PathBuf| is_map(path) && !path.with_extension(SPARED).exists() && !is_newer(path);
        let (mut kept, spared) = (0, self.settings.localize.as_ref().and_then(|map| map.canonicalize().ok()));
        for old in
            self.newest_first().filter(is_ours).filter(|old| spared.is_none() || old.canonicalize().ok() != spared)
        {
            if kept < keep.get() {
                kept += usize::from(kept == 0 || is_worthwhile(&old));
                continue;
            }
            match folder::lock(&old).and_then(|_lock| fs::remove_dir_all(&old).context(|| old.display())) {
                Ok(()) => log::info!("deleted {}, as service.keep_maps is {keep}", old.display()),
                Err(error) => log::warn!("an old map was not deleted: {error}"),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn make(map: &Path) {
        fs::create_dir_all(map.join(folder::LOG)).unwrap();
    }

    #[test]
    fn a_restart_continues_the_map_and_a_reboot_does_so_only_if_asked() {
        let folder = tempfile::tempdir().unwrap();
        let maps = |boot: &str, on_boot| {
            Maps::new(&Service { maps: folder.path().into(), on_boot, ..Service::default() }, boot.into()).unwrap()
        };
        let mut first = maps("a", OnBoot::New);
        let map = first.next();
        assert_eq!((first.to_continue(), &map), (None, &folder.path().join("map-0001")));
        make(&map);
        first.opened(&map);
        assert_eq!(maps("a", OnBoot::New).to_continue().as_ref(), Some(&map));
        assert_eq!(maps("b", OnBoot::New).to_continue(), None);
        assert_eq!(maps("b", OnBoot::Continue).to_continue(), Some(map));
    }

    #[test]
    fn a_map_that_was_begun_while_localising_is_continued_until_the_settings_or_the_boot_change() {
        let folder = tempfile::tempdir().unwrap();
        let maps = |boot: &str, known: &str| {
            let settings = Service { maps: folder.path().into(), localize: Some(known.into()), ..Service::default() };
            Maps::new(&settings, boot.into()).unwrap()
        };
        let (mut first, map) = (maps("a", "site"), folder.path().join("map-0001"));
        first.move_on();
        make(&map);
        assert_eq!((first.to_localise(), first.to_continue()), (None, None));
        first.opened(&map);
        for again in [first, maps("a", "site")] {
            assert_eq!((again.to_localise(), again.to_continue().as_ref()), (None, Some(&map)));
        }
        assert!(maps("b", "site").to_localise().is_some() && maps("a", "other").to_localise().is_some());
    }

    #[test]
    fn a_map_that_could_not_be_continued_or_is_of_a_newer_format_is_never_deleted() {
        let folder = tempfile::tempdir().unwrap();
        let settings = Service { maps: folder.path().into(), keep_maps: 1.try_into().ok(), ..Service::default() };
        let maps = Maps::new(&settings, "a".into()).unwrap();
        (1..=4).for_each(|number| make(&maps.path(number)));
        maps.spare(&maps.path(1)).unwrap();
        let mut newer = include_bytes!("../../tests/maps/format-1/log/00000000.vxlog")[..HEADER_BYTES].to_vec();
        (newer[8], newer[HEADER_BYTES - 1]) = (99, !newer[HEADER_BYTES - 1]);
        fs::write(folder::segment_path(&maps.path(2).join(folder::LOG), 0), newer).unwrap();
        maps.prune();
        assert_eq!(maps.numbers(), [1, 2, 4]);
    }

    #[test]
    fn false_starts_do_not_push_real_maps_out() {
        let folder = tempfile::tempdir().unwrap();
        let settings = Service { maps: folder.path().into(), keep_maps: 2.try_into().ok(), ..Service::default() };
        let maps = Maps::new(&settings, "a".into()).unwrap();
        for bytes in [WORTHWHILE_BYTES, 0, WORTHWHILE_BYTES, 9000, 0, 9000] {
            let map = maps.next();
            make(&map);
            fs::File::create(folder::segment_path(&map.join(folder::LOG), 0)).unwrap().set_len(bytes).unwrap();
        }
        assert_eq!(maps.back_to_last_worthwhile(), [6, 5, 4, 3].map(|number| maps.path(number)));
        maps.prune();
        assert_eq!(maps.numbers(), [3, 4, 5, 6]);
    }

    #[test]
    fn only_the_services_own_old_maps_are_deleted_and_only_when_the_user_chose_so() {
        let folder = tempfile::tempdir().unwrap();
        ["map-0001", "map-0002", "map-9999", "map-10000", "map-1", "keep-me"]
            .iter()
            .for_each(|n| make(&folder.path().join(n)));
        fs::create_dir_all(folder.path().join("map-0003/photos")).unwrap();
        let _in_use = folder::lock(&folder.path().join("map-0002")).unwrap();
        let left_by = |keep_maps| {
            Maps::new(&Service { maps: folder.path().into(), keep_maps, ..Service::default() }, "a".into())
                .unwrap()
                .prune();
            let mut names: Vec<_> = fs::read_dir(&folder).unwrap().map(|entry| entry.unwrap().file_name()).collect();
            names.sort();
            names
        };
        assert_eq!(left_by(None).len(), 7);
        assert_eq!(left_by(1.try_into().ok()), ["keep-me", "map-0002", "map-0003", "map-1", "map-10000"]);
    }
}
