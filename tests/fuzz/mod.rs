//! Fuzz targets for every parser of ours. `tools/fuzz` runs them under libFuzzer; the tests here replay their seeds
//! with a few seeded mutations, so that the targets keep working.
//!
//! It is a module of the library's test build, since the parsers are private.

mod maps;
mod recordings;
mod serial;

use crate::service::{control, pull};
use std::path::Path;
use voxroam_sensors::uvc;

struct Target {
    name: &'static str,
    /// Valid inputs to start from.
    seeds: fn() -> Vec<Vec<u8>>,
    /// Must return, without a panic, whatever the bytes are.
    run: fn(&[u8]),
}

const TARGETS: &[Target] = &[
    Target { name: "bag", seeds: recordings::bag_seeds, run: recordings::bag },
    Target { name: "bundle", seeds: uvc::fuzz::bundle_seeds, run: bundle },
    Target { name: "calibration", seeds: recordings::calibration_seeds, run: recordings::calibration },
    Target { name: "config", seeds: || vec![include_bytes!("../../config/voxroam.toml").into()], run: config },
    Target { name: "control", seeds: control::fuzz::seeds, run: control::fuzz::run },
    Target { name: "folder", seeds: recordings::folder_seeds, run: recordings::folder },
    Target { name: "map", seeds: maps::seeds, run: maps::run },
    Target { name: "orbbec", seeds: uvc::fuzz::orbbec_seeds, run: uvc::fuzz::orbbec },
    Target { name: "packets", seeds: uvc::fuzz::packet_seeds, run: uvc::fuzz::packets },
    Target { name: "pull", seeds: pull::fuzz::seeds, run: pull::fuzz::run },
    Target { name: "realsense", seeds: uvc::fuzz::realsense_seeds, run: uvc::fuzz::realsense },
    Target { name: "serial", seeds: serial::seeds, run: serial::run },
    Target { name: "stray", seeds: recordings::stray_seeds, run: recordings::stray },
    Target { name: "viewer", seeds: recordings::viewer_seeds, run: recordings::bag },
];

#[cfg(fuzzing)]
libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    static TARGET: std::sync::LazyLock<&Target> = std::sync::LazyLock::new(|| {
        let (name, corpus) = (std::env::var("FUZZ_TARGET").unwrap(), std::env::var("FUZZ_CORPUS").unwrap());
        let target = TARGETS.iter().find(|target| target.name == name).expect("no such target");
        for (index, seed) in (target.seeds)().into_iter().enumerate() {
            std::fs::write(Path::new(&corpus).join(format!("seed-{index}")), seed).unwrap();
        }
        target
    });
    (TARGET.run)(bytes);
});

fn bundle(bytes: &[u8]) {
    with_file(bytes, |file| uvc::fuzz::bundle(bytes, file));
}

fn config(bytes: &[u8]) {
    with_file(bytes, crate::config::load).ok();
}

/// Runs `action` on a file that holds the bytes.
fn with_file<T>(bytes: &[u8], action: impl FnOnce(&Path) -> T) -> T {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    action(file.path())
}

/// Splits input into parts that each follow a tag and a 16-bit length, so that a target can frame them with the right
/// checksums, which no fuzzer would guess.
fn parts(mut bytes: &[u8]) -> impl Iterator<Item = (u8, &[u8])> {
    std::iter::from_fn(move || {
        let (&[tag, low, high], rest) = bytes.split_first_chunk()?;
        let (part, after) = rest.split_at(rest.len().min(u16::from_le_bytes([low, high]).into()));
        bytes = after;
        Some((tag, part))
    })
}

fn part(tag: u8, bytes: &[u8]) -> Vec<u8> {
    [&[tag][..], &u16::try_from(bytes.len()).unwrap().to_le_bytes(), bytes].concat()
}

#[test]
fn no_parser_panics_on_mutated_input() {
    let mut random = fastrand::Rng::with_seed(1);
    for Target { name, seeds, run } in TARGETS {
        println!("{name}");
        let seeds = seeds();
        seeds.iter().for_each(|seed| run(seed));
        for seed in seeds.iter().cycle().take(200) {
            let mut bytes = seed.clone();
            for _ in 0..random.usize(1..6) {
                bytes[random.usize(..seed.len())] = [0, 0xFF, b'9', b',', random.u8(..)][random.usize(..5)];
            }
            run(&bytes[..random.usize(..4 * seed.len()).min(seed.len())]);
        }
    }
}
