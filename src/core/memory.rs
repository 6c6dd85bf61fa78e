//! How much memory the process holds, by the kernel's count.

/// The bytes that are resident now. Zero if the system does not say.
pub fn resident_bytes() -> u64 {
    status_bytes("VmRSS:")
}

/// The most that have been resident at once.
pub fn peak_bytes() -> u64 {
    status_bytes("VmHWM:")
}

fn status_bytes(field: &str) -> u64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let kilobytes = status.lines().find_map(|line| line.strip_prefix(field)?.split_whitespace().next()?.parse().ok());
    kilobytes.unwrap_or(0u64) << 10
}
