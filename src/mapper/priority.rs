//! Keeps the work behind tracking from delaying a pose, or the rest of the robot.

/// Added to the nice value: on a busy core, the thread gets a third of the time that an ordinary one does.
const NICER: i32 = 5;

/// Makes the calling thread, and those that it starts, give way to others.
///
/// As a batch thread it does not take the core of whoever wakes it. That would be the tracker, with a pose in hand.
/// A system that refuses only costs some latency.
pub(crate) fn stand_back() {
    // SAFETY: the call only reads the parameter, which outlives it. Zero names the calling thread.
    if unsafe { libc::sched_setscheduler(0, libc::SCHED_BATCH, &libc::sched_param { sched_priority: 0 }) } != 0 {
        log::debug!("not a batch thread: {}", std::io::Error::last_os_error());
    }
    // Linux keeps a nice value for each thread.
    if let Err(cause) = rustix::process::nice(NICER) {
        log::debug!("not a nicer thread: {cause}");
    }
}

#[test]
fn only_the_thread_that_stands_back_gives_way() {
    // Of the fields after a thread's name, the 17th is its nice value and the 39th its policy.
    let scheduling = || {
        let stat = std::fs::read_to_string("/proc/thread-self/stat").unwrap();
        let fields: Vec<_> = stat.rsplit_once(')').unwrap().1.split_whitespace().collect();
        [16, 38].map(|field| fields[field].parse::<i32>().unwrap())
    };
    let before = scheduling();
    let behind = std::thread::spawn(move || {
        stand_back();
        scheduling()
    });
    assert_eq!(behind.join().unwrap(), [(before[0] + NICER).min(19), libc::SCHED_BATCH]);
    assert_eq!(scheduling(), before);
}
