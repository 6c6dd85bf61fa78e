//! A caller of the library can tell one sort of failure from another.

use std::fs;
use voxroam::{Backend, ErrorKind, Frame, Map, Mapper, Mode, Result, Settings};

#[track_caller]
fn kind<T>(result: Result<T>) -> ErrorKind {
    result.err().expect("an error").kind()
}

#[test]
fn each_failure_has_its_kind() {
    let (folder, settings) = (tempfile::tempdir().unwrap(), Settings::default());
    let map = folder.path().join("map");
    let changed = |change: fn(&mut Settings)| {
        let mut settings = settings.clone();
        settings.backend = Backend::Cpu;
        change(&mut settings);
        Mapper::open(&map, Mode::Resume, &settings)
    };
    assert_eq!(kind(Map::open(&map)), ErrorKind::NotFound);
    assert_eq!(kind(changed(|settings| settings.voxel = -1.0)), ErrorKind::InvalidInput);
    assert_eq!(kind(changed(|settings| settings.memory = 1 << 20)), ErrorKind::OutOfMemory);

    let mut mapper = changed(|_| {}).unwrap();
    let surroundings = mapper.surroundings();
    assert_eq!(kind(mapper.push_frame(&Frame::default())), ErrorKind::InvalidInput);
    assert_eq!(kind(changed(|_| {})), ErrorKind::Busy);
    mapper.finish().unwrap();
    assert_eq!(kind(surroundings.mesh_changes(0)), ErrorKind::Stopped);
    assert_eq!(kind(Mapper::open(&map, Mode::Create, &settings)), ErrorKind::AlreadyExists);

    let stored = Map::open(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/maps/format-1")).unwrap();
    assert_eq!(kind(stored.export_trajectory("/dev/full")), ErrorKind::DiskFull);
    std::os::unix::fs::symlink("circle", folder.path().join("circle")).unwrap();
    assert_eq!(kind(stored.export_trajectory(folder.path().join("circle/poses.txt"))), ErrorKind::Io);

    let segment = map.join("log/00000000.vxlog");
    let sound = fs::read(&segment).unwrap();
    for (bytes, expected) in [(60..61, ErrorKind::DamagedMap), (8..36, ErrorKind::NewerMap)] {
        let mut spoilt = sound.clone();
        spoilt[bytes].iter_mut().for_each(|byte| *byte ^= 0x40);
        fs::write(&segment, spoilt).unwrap();
        assert_eq!(kind(Map::open(&map)), expected);
    }
}
