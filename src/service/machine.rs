//! What the machine says of its memory, heat and disks.

use std::fs;
use std::path::Path;

pub(super) fn total_memory() -> Option<u64> {
    let text = fs::read_to_string("/proc/meminfo").ok()?;
    let figure = text.lines().find_map(|line| line.strip_prefix("MemTotal:"))?.split_whitespace().next()?;
    Some(figure.parse::<u64>().ok()? * 1024)
}

/// The free bytes of the disk that holds `path`, or will hold it.
pub(super) fn free_bytes(path: &Path) -> Option<u64> {
    let disk = std::path::absolute(path).ok()?.ancestors().find_map(|path| rustix::fs::statvfs(path).ok())?;
    Some(disk.f_bavail.saturating_mul(disk.f_frsize))
}

/// The hottest thermal zone under `sys`, in °C. A Jetson's PMIC zone reports a constant, and an idle zone fails.
pub(super) fn temperature(sys: &Path) -> Option<f64> {
    let zones = fs::read_dir(sys.join("class/thermal")).ok()?.flatten().filter_map(|zone| {
        let read = |name| fs::read_to_string(zone.path().join(name)).ok();
        read("type").filter(|kind| !kind.to_lowercase().contains("pmic"))?;
        read("temp")?.trim().parse::<i32>().ok()
    });
    zones.max().map(|millidegrees| f64::from(millidegrees) / 1000.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_temperature_is_that_of_the_hottest_real_zone() {
        let sys = tempfile::tempdir().unwrap();
        for (i, (kind, value)) in
            [("cpu", "48500\n"), ("PMIC-Die", "100000\n"), ("cv0", ""), ("gpu", "47000\n")].iter().enumerate()
        {
            let zone = sys.path().join(format!("class/thermal/thermal_zone{i}"));
            fs::create_dir_all(&zone).and_then(|()| fs::write(zone.join("type"), kind)).unwrap();
            fs::write(zone.join("temp"), value).unwrap();
        }
        assert_eq!(temperature(sys.path()), Some(48.5));
    }
}
