//! The systemd unit, as systemd's own analyser reads it from a throw-away root.

use crate::support::*;
use std::fs;
use std::path::Path;
use std::process::Command;

#[test]
fn the_unit_is_valid_and_its_exposure_is_under_2() {
    if !has_rig(Path::new("/usr/bin/systemd-analyze")) {
        return;
    }
    let root = tempfile::tempdir().unwrap();
    let (units, programs) = (root.path().join("etc/systemd/system"), root.path().join("usr/bin"));
    [&units, &programs].iter().for_each(|folder| fs::create_dir_all(folder).unwrap());
    fs::copy("/bin/true", programs.join("voxroam")).unwrap();
    let unit = fs::read_to_string(project("boards/voxroam.service")).unwrap();
    let analyse = |text: &str, arguments: &str| {
        fs::write(units.join("voxroam.service"), text).unwrap();
        let mut command = Command::new("systemd-analyze");
        command.arg("--root").arg(root.path()).args(arguments.split(' ')).arg("voxroam.service").output().unwrap()
    };
    for (arguments, fault) in [
        ("verify --recursive-errors=no --man=no", ("WatchdogSec", "WatchdogSecs")),
        ("security --offline=yes --threshold=19 --no-pager", ("CapabilityBoundingSet=\n", "")),
    ] {
        let output = analyse(&unit, arguments);
        assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
        assert!(!analyse(&unit.replace(fault.0, fault.1), arguments).status.success(), "{arguments} cannot fail");
    }
}

#[test]
fn the_unit_waits_for_a_jetsons_gpu_and_filters_only_by_groups_that_systemd_237_knows() {
    let known = "@clock @cpu-emulation @debug @module @mount @obsolete @privileged @raw-io @reboot @resources @swap";
    let unit = fs::read_to_string(project("boards/voxroam.service")).unwrap();
    let values = |key: &'static str| unit.lines().filter_map(move |line| line.strip_prefix(key));
    assert!(values("After=").any(|units| units.contains("nvpmodel.service")));
    let is_safe = |filter: &str| {
        filter.strip_prefix('~').is_some_and(|groups| groups.split(' ').all(|group| known.contains(group)))
    };
    assert!(values("SystemCallFilter=").count() > 0 && values("SystemCallFilter=").all(is_safe));
}
