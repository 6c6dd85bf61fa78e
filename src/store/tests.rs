//! The log under crashes, damage, other writers and a lack of space.

use super::fixtures::{append, frame, noise, placement, session, write};
use super::folder::{BLOCKS, LOG, segment_path};
use super::repair::{check, repair};
use super::scan::Damage;
use super::segment::{ENTRY_HEAD_BYTES, FORMAT, HEADER_BYTES};
use super::{MapReader, MapWriter, Mode};
use std::fs;
use std::path::{Path, PathBuf};
use tempfile::tempdir;
use voxroam_core::geometry::{Pose, Time};
use voxroam_core::model::{Keyframe, KeyframeId, Loop, PartId, Placement, Record};

const SECTOR: usize = 512;

fn keyframes(ids: std::ops::Range<u32>, seed: u64) -> Vec<(Keyframe, Placement)> {
    let mut random = fastrand::Rng::with_seed(seed);
    ids.map(|id| (noise(id, &mut random), placement(id, Pose::translation(id.into(), 0.0, 0.0)))).collect()
}

fn segment(map: &Path, number: u32) -> PathBuf {
    segment_path(&map.join(LOG), number)
}

fn edit(path: &Path, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(path).unwrap();
    change(&mut bytes);
    fs::write(path, bytes).unwrap();
}

/// The number of keyframes that a map holds whole. Any others may lack their features, but nothing may be wrong.
fn intact(map: &Path, written: &[(Keyframe, Placement)]) -> usize {
    let (reader, mut whole) = (MapReader::open(map).unwrap(), 0);
    for placement in reader.state().placements() {
        let (keyframe, expected) = &written[placement.keyframe.index()];
        let found = reader.archive().load(keyframe.id).unwrap();
        assert!(found.view == keyframe.view && found.time == keyframe.time && placement == *expected);
        whole += usize::from(found.features == keyframe.features);
    }
    whole
}

fn refusal<T>(result: voxroam_core::error::Result<T>) -> String {
    result.err().expect("a refusal").to_string()
}

#[test]
fn keyframes_of_any_shape_come_back_bit_for_bit() {
    let (map, written) = (tempdir().unwrap(), keyframes(0..300, 1));
    let writer = write(map.path(), &written);
    writer.archive().set_cache_bytes(0);
    assert_eq!(*writer.archive().load(KeyframeId(299)).unwrap(), written[299].0);
    assert_eq!(writer.archive().features(KeyframeId(7)).unwrap(), written[7].0.features);
    assert_eq!(intact(map.path(), &written), 300, "while the writer is still open");
}

/// Each power cut keeps what was synced. Of the later sectors, any may be missing, zero or stale, and the file may
/// end anywhere. The same map is then resumed, and cut again.
#[test]
fn two_hundred_power_cuts_lose_nothing_that_was_synced() {
    for seed in 0..50 {
        let (map, mut random, mut written) = (tempdir().unwrap(), fastrand::Rng::with_seed(seed), Vec::new());
        for run in 0..4 {
            let first = written.len() as u32;
            let (synced, unsynced) = (first + random.u32(..4), random.u32(1..5));
            written.extend(keyframes(first..synced + unsynced, random.u64(..)));
            let mut writer = write(map.path(), &written[first as usize..synced as usize]);
            let (durable, mut bytes) = writer.sync_then_stall(|writer| {
                written[synced as usize..]
                    .iter()
                    .for_each(|(keyframe, placement)| append(writer, keyframe, *placement));
                fs::read(segment(map.path(), run)).unwrap()
            });
            drop(writer);
            let stale = bytes.clone();
            for start in (durable / SECTOR * SECTOR..bytes.len()).step_by(SECTOR) {
                let sector = start.max(durable)..(start + SECTOR).min(bytes.len());
                match random.u8(..12) {
                    0 => bytes[sector].fill(0),
                    1 => random.fill(&mut bytes[sector]),
                    2 => bytes[sector.clone()].copy_from_slice(&stale[random.usize(..=sector.start)..][..sector.len()]),
                    _ => {}
                }
            }
            bytes.truncate(random.usize(durable..2 * bytes.len()));
            fs::write(segment(map.path(), run), bytes).unwrap();

            assert_eq!(check(map.path()).unwrap().damage, [], "seed {seed}, run {run}");
            let kept = intact(map.path(), &written);
            assert!(kept >= synced as usize, "seed {seed}, run {run}");
            assert_eq!(MapReader::open(map.path()).unwrap().state().next_keyframe().index(), kept);
            written.truncate(kept);
        }
    }
}

#[test]
fn any_damaged_byte_is_named_and_costs_one_keyframe_at_most() {
    let (written, mut random) = (keyframes(0..6, 2), fastrand::Rng::with_seed(2));
    for round in 0..120 {
        let (map, sessions) = (tempdir().unwrap(), 1 + round % 2);
        written.chunks(6 / sessions).for_each(|some| write(map.path(), some).finish().unwrap());
        let path = segment(map.path(), random.u32(..sessions as u32));
        // The closing mark holds no data, and nothing vouches for it.
        let length = fs::read(&path).unwrap().len() - ENTRY_HEAD_BYTES - 8;
        let at = if round < 2 * HEADER_BYTES { round / 2 } else { random.usize(..length) };
        edit(&path, |bytes| bytes[at] ^= 1 << random.u8(..8));
        let damaged = fs::read(&path).unwrap();

        match &check(map.path()).unwrap().damage[..] {
            [Damage::Header(_)] => assert!(at < HEADER_BYTES),
            [Damage::Bytes(_, run)] => assert!(run.contains(&(at as u64))),
            other => panic!("byte {at}: {other:?}"),
        }
        assert!(refusal(MapReader::open(map.path())).contains("check --repair"));
        assert!(refusal(MapWriter::open(map.path(), Mode::Resume, None)).contains("check --repair"));
        let original = repair(map.path()).unwrap();
        assert_eq!(fs::read(original.join(path.file_name().unwrap())).unwrap(), damaged);
        assert!(intact(map.path(), &written) >= if at < HEADER_BYTES { 6 } else { 5 });
    }
}

#[test]
fn missing_shortened_and_foreign_segments_are_damage() {
    let (map, other, written) = (tempdir().unwrap(), tempdir().unwrap(), keyframes(0..10, 3));
    for folder in [&map, &other] {
        written.chunks(2).for_each(|some| write(folder.path(), some).finish().unwrap());
    }
    edit(&segment(map.path(), 0), |bytes| bytes.truncate(bytes.len() - 40));
    fs::remove_file(segment(map.path(), 2)).unwrap();
    fs::copy(segment(other.path(), 3), segment(map.path(), 3)).unwrap();
    let damage = check(map.path()).unwrap().damage;
    assert!(matches!(&damage[..], [Damage::Missing(gone), Damage::Foreign(3), Damage::Bytes(0, _)] if *gone == (2..3)));
    repair(map.path()).unwrap();
    assert_eq!(intact(map.path(), &written), 6);
}

#[test]
fn a_newer_format_is_refused_untouched() {
    let map = tempdir().unwrap();
    write(map.path(), &keyframes(0..2, 4)).finish().unwrap();
    edit(&segment(map.path(), 0), |bytes| {
        bytes[8] = FORMAT as u8 + 1;
        let checksum = crc32fast::hash(&bytes[..32]);
        bytes[32..36].copy_from_slice(&checksum.to_le_bytes());
    });
    let before = fs::read(segment(map.path(), 0)).unwrap();
    let writers = [Mode::Resume, Mode::Overwrite].map(|mode| refusal(MapWriter::open(map.path(), mode, None)));
    for message in writers.into_iter().chain([refusal(MapReader::open(map.path())), refusal(repair(map.path()))]) {
        assert!(message.contains(&format!("format {}, newer", FORMAT + 1)), "{message}");
    }
    assert_eq!(fs::read(segment(map.path(), 0)).unwrap(), before);
    assert_eq!([map.path().to_owned(), map.path().join(LOG)].map(|f| fs::read_dir(f).unwrap().count()), [1, 1]);
}

#[test]
fn nothing_is_overwritten_unasked_and_only_the_map_when_asked() {
    let (map, papers) = (tempdir().unwrap(), tempdir().unwrap());
    let writer = write(map.path(), &keyframes(0..2, 5));
    assert!(refusal(MapWriter::open(map.path(), Mode::Overwrite, None)).contains("another process"));
    assert!(refusal(repair(map.path())).contains("another process"));
    writer.finish().unwrap();
    assert!(refusal(MapWriter::open(map.path(), Mode::Create, None)).contains("--overwrite"));

    fs::write(map.path().join("notes.txt"), "mine").unwrap();
    assert!(MapWriter::open(map.path(), Mode::Overwrite, None).unwrap().1.state().keyframes.is_empty());
    assert_eq!(fs::read(map.path().join("notes.txt")).unwrap(), b"mine");

    fs::create_dir(papers.path().join(LOG)).unwrap();
    fs::write(papers.path().join(LOG).join("syslog"), "").unwrap();
    assert!(refusal(MapWriter::open(papers.path(), Mode::Overwrite, None)).contains("not a map"));
}

#[test]
fn a_quota_stops_the_map_and_leaves_it_sound() {
    let written = keyframes(0..40, 6);
    for quota in [500, 9_000, 20_011, 30_000] {
        let map = tempdir().unwrap();
        write(map.path(), &[]).finish().unwrap();
        fs::write(map.path().join(BLOCKS), [0; 400]).unwrap();
        for _ in 0..2 {
            let (writer, stored) = MapWriter::open(map.path(), Mode::Resume, Some(quota)).unwrap();
            writer.append(&session()).unwrap();
            written[stored.state().next_keyframe().index()..]
                .iter()
                .for_each(|(k, placement)| append(&writer, k, *placement));
            assert!(writer.is_full() && !writer.archive().contains(KeyframeId(39)));
            writer.finish().unwrap();
        }
        let used = MapReader::open(map.path()).unwrap().archive().log_bytes();
        assert!(used <= quota && used + 6000 > quota, "{used} of {quota}");
        assert_eq!(intact(map.path(), &written) > 0, quota > 500);
        let blocks = fs::metadata(map.path().join(BLOCKS)).map_or(0, |found| found.len());
        assert!(used + blocks <= quota, "the block file counts too, and goes first");
    }
}

#[test]
fn what_named_a_lost_keyframe_does_not_attach_to_its_successor() {
    let (map, written) = (tempdir().unwrap(), keyframes(0..2, 7));
    let writer = write(map.path(), &written[..1]);
    writer.append(&Record::Frames(vec![frame(500, 1), frame(100, 0)])).unwrap();
    writer.append_keyframe(&keyframes(1..2, 8)[0].0).unwrap();
    writer.append(&Record::Loop(Loop { old: KeyframeId(0), new: KeyframeId(1), accepted: true })).unwrap();
    writer.finish().unwrap();
    let writer = write(map.path(), &[]);
    writer.append(&Record::Frames(vec![frame(900, 1)])).unwrap();
    append(&writer, &written[1].0, written[1].1);

    let reader = MapReader::open(map.path()).unwrap();
    let mut millis = Vec::new();
    for record in reader.records() {
        match record.unwrap() {
            Record::Frames(frames) => millis.extend(frames.iter().map(|frame| frame.time.nanos() / 1_000_000)),
            record => assert!(!matches!(record, Record::Loop(_))),
        }
    }
    assert_eq!((millis, reader.state().frames, reader.state().loops.len()), (vec![0, 100, 900, 1000], 4, 0));
    assert_eq!(reader.state().sessions[0].last_frame, Some(Time::from_seconds(0.1)));
    assert_eq!(intact(map.path(), &written), 2);
}

#[test]
fn the_main_part_is_the_largest_and_then_the_oldest() {
    let (map, mut written) = (tempdir().unwrap(), keyframes(0..5, 9));
    written.iter_mut().zip([0, 1, 1, 3, 3]).for_each(|((_, placement), part)| placement.part = PartId(part));
    let writer = write(map.path(), &written);
    assert_eq!(MapReader::open(map.path()).unwrap().state().main_part(), Some(PartId(1)));
    writer.append(&Record::Placements(vec![Placement { part: PartId(3), ..written[0].1 }])).unwrap();
    assert_eq!(MapReader::open(map.path()).unwrap().state().main_part(), Some(PartId(3)));
}

#[test]
fn readers_beside_a_busy_writer_see_ever_longer_prefixes_across_segments() {
    let (map, written) = (tempdir().unwrap(), keyframes(0..24, 10));
    let writer = write(map.path(), &[]);
    let Record::Session(session) = session() else { unreachable!() };
    let padding = Record::Session(voxroam_core::model::Session { source: "x".repeat(3 << 20), ..session });
    std::thread::scope(|scope| {
        let writing = scope.spawn(|| {
            for (keyframe, placement) in &written {
                writer.append(&padding).unwrap();
                append(&writer, keyframe, *placement);
            }
        });
        let mut seen = 0;
        while !writing.is_finished() {
            let now = intact(map.path(), &written);
            assert!(std::mem::replace(&mut seen, now) <= now);
        }
    });
    assert!(segment(map.path(), 1).exists());
    assert_eq!(intact(map.path(), &written), 24);
}

#[test]
fn garbled_views_never_panic_the_decoder() {
    let mut random = fastrand::Rng::with_seed(11);
    let mut decoded = 0;
    for _ in 0..3000 {
        let mut payload = super::codec::encode(&noise(0, &mut random)).unwrap();
        let at = random.usize(..payload.len().min(if random.clone().bool() { 32 } else { usize::MAX }));
        payload[at] = random.u8(..);
        let view = super::codec::decode(&payload, true).map(|(_, view)| view);
        decoded += usize::from(view.is_some());
    }
    assert!((1..3000).contains(&decoded));
}

#[test]
fn a_placement_that_is_no_rigid_motion_is_passed_over() {
    let (map, written) = (tempdir().unwrap(), keyframes(0..2, 12));
    let stretch = nalgebra::Unit::new_unchecked(nalgebra::Quaternion::new(1e9, 0.0, 3e8, 0.0));
    let nonsense =
        [placement(0, Pose::translation(f64::NAN, 0.0, 0.0)), placement(1, Pose::from_parts([0.0; 3].into(), stretch))];
    write(map.path(), &written).append(&Record::Placements(nonsense.to_vec())).unwrap();
    assert_eq!(intact(map.path(), &written), 2);
}

#[test]
fn a_live_map_outlasts_a_failed_disk_and_then_stores_all_that_it_was_given() {
    let (folder, written) = (tempdir().unwrap(), keyframes(0..9, 1));
    let (map, away) = (folder.path().join("map"), folder.path().join("away"));
    let (writer, _) = MapWriter::open(&map, Mode::Create, None).unwrap();
    let health = writer.outlive_failures();
    writer.append(&session()).unwrap();
    let store = |some: &[(Keyframe, Placement)]| some.iter().for_each(|(keyframe, at)| append(&writer, keyframe, *at));
    store(&written[..3]);
    fs::rename(&map, &away).unwrap();
    writer.tail().break_file();
    store(&written[3..6]);
    // More poses than are held.
    (0..30).for_each(|_| writer.append(&Record::Frames(vec![frame(0, 0); 20_000])).unwrap());
    // Another map in its place is left alone.
    write(&map, &[]).finish().unwrap();
    writer.tail().resume();
    assert!(writer.is_full() && health.problem().unwrap().contains("cannot write the log"));
    assert_eq!(fs::read_dir(map.join(LOG)).unwrap().count(), 1);

    fs::remove_dir_all(&map).and_then(|()| fs::rename(&away, &map)).unwrap();
    writer.tail().resume();
    assert!(!writer.is_full() && health.problem().is_none());
    store(&written[6..]);
    writer.archive().set_cache_bytes(0);
    assert!(written.iter().all(|(keyframe, _)| *writer.archive().load(keyframe.id).unwrap() == *keyframe));
    writer.finish().unwrap();
    assert_eq!(intact(&map, &written), 9);
    assert!((20_000..500_000).contains(&MapReader::open(&map).unwrap().state().frames));
}

#[test]
fn records_are_read_without_the_images_and_still_checked() {
    let map = tempdir().unwrap();
    write(map.path(), &keyframes(0..3, 9)).finish().unwrap();
    let reader = MapReader::open(map.path()).unwrap();
    let records = || reader.records().collect::<Result<Vec<_>, _>>();
    let (before, (_, view)) = (records().unwrap(), reader.archive().fingerprint(KeyframeId(1)).unwrap());
    edit(&segment(map.path(), 0), |bytes| bytes[view as usize + ENTRY_HEAD_BYTES + 9] ^= 1);
    assert_eq!((before.len(), records().unwrap()), (7, before));
    assert!(refusal(reader.archive().load(KeyframeId(1))).contains("damaged"));
    edit(&segment(map.path(), 0), |bytes| bytes[HEADER_BYTES + ENTRY_HEAD_BYTES] ^= 1);
    assert!(refusal(records()).contains("damaged"));
}

#[test]
fn a_large_map_opens_without_its_old_images_and_is_refused_once_one_proves_damaged() {
    let (map, written) = (tempdir().unwrap(), keyframes(0..3, 9));
    write(map.path(), &written).finish().unwrap();
    let padding = Record::Backend("x".repeat(33 << 20));
    let writer = write(map.path(), &[]);
    (0..2).for_each(|_| writer.append(&padding).unwrap());
    writer.finish().unwrap();
    let (whole, quick) = (MapReader::open(map.path()).unwrap(), || MapReader::open_quickly(map.path()));
    assert_eq!(format!("{:?}", quick().unwrap().state().keyframes), format!("{:?}", whole.state().keyframes));
    let view = whole.archive().fingerprint(KeyframeId(1)).unwrap().1 as usize;
    let flip = |at: usize| edit(&segment(map.path(), 0), |bytes| bytes[at] ^= 1);
    // A record, the head of a view, and the number in it.
    for at in [HEADER_BYTES + ENTRY_HEAD_BYTES, view + 5, view + ENTRY_HEAD_BYTES] {
        flip(at);
        assert!(refusal(quick()).contains("check --repair"), "byte {at}");
        flip(at);
    }

    flip(view + ENTRY_HEAD_BYTES + 20);
    assert!(refusal(MapReader::open(map.path())).contains("check --repair"));
    let (writer, _) = MapWriter::open(map.path(), Mode::Resume, None).unwrap();
    assert_eq!(*writer.archive().load(KeyframeId(0)).unwrap(), written[0].0);
    assert!(quick().is_ok() && refusal(writer.archive().load(KeyframeId(1))).contains("damaged"));
    writer.finish().unwrap();
    assert!(refusal(MapWriter::open(map.path(), Mode::Resume, None)).contains("check --repair"));
    flip(view + ENTRY_HEAD_BYTES + 20);
    assert!(MapWriter::open(map.path(), Mode::Resume, None).is_ok() && !map.path().join("suspect").exists());
}
