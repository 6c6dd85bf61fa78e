//! The runs against a plain list, and the index in a map's folder through restarts, damage and a lack of room.

use super::*;
use crate::{Places, ferns};
use fastrand::Rng;
use std::fs;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering};
use voxroam_align::{Aligner, Pyramid};
use voxroam_compute::cpu::registration::CpuRegistration;
use voxroam_core::geometry::{Image, Pose};
use voxroam_core::model::{Keyframe, View};
use voxroam_store::{Archives, MapReader, MapWriter, Mode, fixtures, folder};

const BATCH: u32 = batch::KEYFRAMES as u32;

#[test]
fn a_run_finds_what_a_plain_list_does() {
    let mut random = Rng::with_seed(1);
    // Sizes at which a leaf, and a page above the leaves, is just full.
    for count in [0, 1, 340, 341, 5000, 340 * 340, 340 * 340 + 1] {
        let mut entries: Vec<_> = (0..count).map(|value| run::entry(random.u64(..2000).pow(2) / 4000, value)).collect();
        entries.sort_by_key(run::key);
        let fill = |writer: &mut run::Writer| entries.iter().try_for_each(|entry| writer.push(*entry));
        let run = Files::default().write(0..1, 7, count.into(), fill).unwrap();
        let mut reader = run.reader();
        assert!(std::iter::from_fn(|| reader.next().unwrap()).eq(entries.iter().copied()), "{count}");
        for _ in 0..100 {
            let (low, most, mut found) = (random.u64(..1010), random.usize(..3000), Vec::new());
            let keys = low..=low + random.u64(..4);
            run.collect(&keys, most, &mut found).unwrap();
            assert!(entries.iter().filter(|entry| keys.contains(&run::key(entry))).take(most + 1).eq(&found));
        }
    }
}

/// The same for the same `place`.
fn keyframe(id: u32, place: u32) -> (Keyframe, Ferns) {
    let mut random = Rng::with_seed(place.into());
    let feature = |_| Feature { point: [0.0, 0.0, 1.0], descriptor: std::array::from_fn(|_| random.u32(..)) };
    let (features, camera) = ((0..24).map(feature).collect(), fixtures::noise(0, &mut random).view.camera);
    let tiles: [u16; 16] = std::array::from_fn(|_| random.u16(1000..8000));
    // With the noise, a keyframe takes more of the log than of the index, as real ones do.
    let depth = Image::from_fn(48, 48, |x, y| tiles[y / 12 * 4 + x / 12] + random.u16(..100));
    let view = View { camera, depth, ..View::default() };
    let mut pyramid = Pyramid::default();
    pyramid.fill_from_view(&view);
    (Keyframe { id: KeyframeId(id), view, features, ..Keyframe::default() }, ferns::encode(&pyramid))
}

/// Counts the keyframes that are read.
struct Counted(Archives, AtomicUsize);

impl Keyframes for Counted {
    fn load(&self, id: KeyframeId) -> Option<Arc<Keyframe>> {
        self.0.load(id)
    }

    fn features(&self, id: KeyframeId) -> Option<Vec<Feature>> {
        self.1.fetch_add(1, Ordering::Relaxed);
        self.0.features(id)
    }
}

struct Session {
    index: Index,
    writer: Option<MapWriter>,
    /// The keyframes that opening read.
    read: u32,
}

impl Session {
    fn open(map: &Path, access: Access, quota: Option<u64>) -> Self {
        let (writer, stored) = match access {
            Access::Read => (None, MapReader::open(map).unwrap()),
            _ => MapWriter::open(map, Mode::Resume, quota).map(|(writer, stored)| (Some(writer), stored)).unwrap(),
        };
        writer.iter().for_each(|writer| writer.append(&fixtures::session()).unwrap());
        let keyframes = Arc::new(Counted(Archives(vec![stored.archive()]), 0.into()));
        let mut index = Index::open(keyframes.clone(), IndexFolder::of(map, &stored), stored.state(), access);
        stored.state().keyframes.keys().for_each(|id| index.restore(*id, &keyframe(id.0, id.0).1));
        Self { index, writer, read: keyframes.1.load(Ordering::Relaxed) as u32 }
    }

    fn add(&mut self, ids: Range<u32>, first_place: u32) {
        for (id, place) in ids.zip(first_place..) {
            let (keyframe, ferns) = keyframe(id, place);
            fixtures::append(self.writer.as_ref().unwrap(), &keyframe, fixtures::placement(id, Pose::identity()));
            self.index.insert(keyframe.id, &keyframe.features, &ferns);
        }
    }

    /// Waits until the files are as they will stay.
    fn settle(&mut self) {
        self.index.search();
        while self.index.thread.is_some() && self.index.keeper.state().has_work() {
            thread::sleep(std::time::Duration::from_millis(5));
        }
    }

    /// What a second look at a place finds, with a tenth of its descriptors' bits and of its ferns changed.
    fn look(&mut self, place: u32) -> (Vec<KeyframeId>, Vec<(KeyframeId, Ferns)>) {
        let ((Keyframe { mut features, .. }, mut ferns), mut random) = (keyframe(0, place), Rng::with_seed(9));
        for feature in &mut features {
            (0..26).for_each(|_| feature.descriptor[random.usize(..8)] ^= 1 << random.u32(..32));
        }
        (0..13).for_each(|_| ferns[random.usize(..16)] ^= 1 << (4 * random.u32(..8)));
        (self.index.by_features(&features), self.index.by_ferns(&ferns).take(8).collect())
    }

    fn knows(&mut self, id: u32, place: u32) -> bool {
        let (by_features, by_ferns) = self.look(place);
        by_features.first() == Some(&KeyframeId(id)) && by_ferns.contains(&(KeyframeId(id), keyframe(id, place).1))
    }

    fn knows_all(&mut self, count: u32) -> bool {
        (0..count).step_by(19).all(|id| self.knows(id, id))
    }
}

fn map_of(count: u32) -> tempfile::TempDir {
    let map = tempfile::tempdir().unwrap();
    let mut session = Session::open(map.path(), Access::Write, None);
    for start in (0..count).step_by(BATCH as usize) {
        session.add(start..count.min(start + BATCH), start);
        session.settle();
    }
    drop(session);
    map
}

fn files(map: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(map.join(folder::PLACES)).into_iter().flatten();
    let mut paths: Vec<_> = entries.map(|entry| entry.unwrap().path()).collect();
    paths.sort();
    paths
}

fn bytes(map: &Path) -> u64 {
    let log = fs::read_dir(map.join(folder::LOG)).unwrap().map(|entry| entry.unwrap().path());
    log.chain(files(map)).map(|path| path.metadata().unwrap().len()).sum()
}

#[test]
fn answers_are_the_same_from_merged_runs_rebuilt_runs_and_memory() {
    let (count, answers) = (9 * BATCH + 30, |session: &mut Session| [3, 700, 1170, 9999].map(|p| session.look(p)));
    let map = map_of(count);
    assert!(files(map.path()).len() <= 3, "{:?}", files(map.path()));
    let mut reopened = Session::open(map.path(), Access::Write, None);
    assert!(reopened.read == 30 && reopened.knows_all(count));
    let expected = answers(&mut reopened);
    reopened.index = Index::new(reopened.index.keeper.keyframes.clone());
    (0..count).map(|id| keyframe(id, id)).for_each(|(k, ferns)| reopened.index.newest.add(k.id, &k.features, &ferns));
    assert_eq!(answers(&mut reopened), expected);
    drop(reopened);

    folder::remove_places(map.path()).unwrap();
    for access in [Access::Read, Access::WriteLive] {
        assert!(!map.path().join(folder::PLACES).exists(), "reading must leave the map as it is");
        let mut rebuilt = Session::open(map.path(), access, None);
        assert!(rebuilt.read == count && answers(&mut rebuilt) == expected);
        rebuilt.settle();
        assert!(rebuilt.index.keeper.state().runs.len() == 1 && answers(&mut rebuilt) == expected);
    }
    assert_eq!(Session::open(map.path(), Access::Read, None).read, 30);
}

#[test]
fn a_run_that_is_damaged_or_cut_short_is_rebuilt() {
    for damage in 0..4 {
        let map = map_of(4 * BATCH);
        let [old, _] = &files(map.path())[..] else { panic!("{:?}", files(map.path())) };
        let file = fs::File::options().write(true).open(old).unwrap();
        let length = file.metadata().unwrap().len();
        match damage {
            0 => file.write_all_at(&[0xA5; 4], length - 8).unwrap(),
            1 => file.set_len(length - 4096).unwrap(),
            2 => file.set_len(0).unwrap(),
            _ => file.write_all_at(&[0xA5; 4], 5000).unwrap(),
        }
        let mut session = Session::open(map.path(), Access::Write, None);
        // Damage to a leaf shows only when a query meets it.
        assert_eq!(session.read, if damage == 3 { 0 } else { 3 * BATCH });
        assert_eq!(session.knows_all(4 * BATCH), damage != 3);
        session.settle();
        assert!(session.knows_all(4 * BATCH));
        drop(session);
        assert_eq!(Session::open(map.path(), Access::Read, None).read, 0);
    }
}

#[test]
fn what_a_power_cut_leaves_of_a_merge_is_removed() {
    let (map, aside) = (map_of(BATCH), tempfile::tempdir().unwrap());
    let input = files(map.path()).remove(0);
    fs::copy(&input, aside.path().join("input")).unwrap();
    let mut session = Session::open(map.path(), Access::Write, None);
    session.add(BATCH..2 * BATCH, BATCH);
    session.settle();
    drop(session);
    let merged = files(map.path());
    assert!(merged.len() == 1 && merged[0] != input);
    fs::copy(aside.path().join("input"), &input).unwrap();
    fs::write(input.with_extension("part"), "half a run").unwrap();
    let mut session = Session::open(map.path(), Access::Write, None);
    assert!(session.read == 0 && session.knows_all(2 * BATCH) && files(map.path()) == merged);
}

#[test]
fn a_run_is_not_used_for_another_map_or_for_other_keyframes_of_the_same_numbers() {
    let (map, other) = (map_of(BATCH), map_of(BATCH));
    let [own, foreign] = [&map, &other].map(|map| files(map.path()).remove(0));
    fs::copy(&own, &foreign).unwrap();
    assert_eq!(Session::open(other.path(), Access::Read, None).read, BATCH);

    let (stale, log) = (fs::read(&own).unwrap(), folder::segment_path(&map.path().join(folder::LOG), 0));
    fs::File::options().write(true).open(&log).unwrap().set_len(log.metadata().unwrap().len() / 2).unwrap();
    let mut session = Session::open(map.path(), Access::Write, None);
    assert!((1..BATCH).contains(&session.read));
    session.add(session.read..BATCH, 5000 + session.read);
    drop(session);
    fs::write(&own, stale).unwrap();
    let mut session = Session::open(map.path(), Access::Read, None);
    assert!(session.read == BATCH && session.look(5000 + BATCH - 1).0[0] == KeyframeId(BATCH - 1));
}

#[test]
fn the_index_keeps_within_the_quota_and_still_knows_the_whole_map() {
    let (map, quota) = (tempfile::tempdir().unwrap(), 2 << 20);
    let mut session = Session::open(map.path(), Access::Write, Some(quota));
    session.add(0..7 * BATCH, 0);
    let stored = MapReader::open(map.path()).unwrap().state().keyframes.len() as u32;
    assert!(session.writer.as_ref().unwrap().is_full() && !files(map.path()).is_empty(), "{stored}");
    assert!(bytes(map.path()) <= quota && session.knows_all(stored), "{stored}");
    drop(session);
    for is_removed in [false, true] {
        is_removed.then(|| folder::remove_places(map.path()).unwrap());
        assert!(Session::open(map.path(), Access::Write, Some(quota)).knows_all(stored));
        assert!(bytes(map.path()) <= quota);
    }
}

#[test]
fn keyframes_that_could_not_be_filed_are_filed_when_the_disk_is_back() {
    let map = tempfile::tempdir().unwrap();
    let mut session = Session::open(map.path(), Access::Write, None);
    fs::write(map.path().join(folder::PLACES), "in the folder's way").unwrap();
    session.add(0..4 * BATCH + 9, 0);
    assert!(!session.knows(5, 5) && session.knows(3 * BATCH, 3 * BATCH) && session.knows(4 * BATCH, 4 * BATCH));
    fs::remove_file(map.path().join(folder::PLACES)).unwrap();
    session.settle();
    assert!(session.knows_all(4 * BATCH + 9));
    drop(session);
    assert_eq!(Session::open(map.path(), Access::Read, None).read, 9);
}

#[test]
fn keyframes_that_no_longer_exist_are_not_proposed() {
    let map = map_of(3);
    let keyframes = Arc::new(Archives(vec![MapReader::open(map.path()).unwrap().archive()]));
    let (mut places, (seen, ferns)) = (Places::new(Aligner::new(Box::new(CpuRegistration)), keyframes), keyframe(2, 2));
    (2..40).for_each(|id| places.remember(KeyframeId(id), &seen.features, ferns));
    assert!(places.recognise(&seen.features, false, |_| true).iter().map(|(id, _)| id.0).eq([2]));
    assert!(places.alike(&[], &ferns, false, |_| true).iter().map(|found| found.keyframe.0).eq([2]));
}
