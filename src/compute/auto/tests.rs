//! The choice, its cache, and the timing, for which lavapipe stands in for a GPU.

use super::*;
use crate::vulkan::testing::with_found;
use std::fs;
use tempfile::tempdir;

fn cost((cpu_ms, wall_ms): (f64, f64)) -> Cost {
    Cost { cpu_ms, wall_ms }
}

/// With a GPU that is worth it for these tasks alone.
fn timings(key: &str, winners: &[Task]) -> Timings {
    let on_gpu = |task| Some(cost((if winners.contains(&task) { 0.1 } else { 3.0 }, 1.0)));
    Timings {
        key: key.into(),
        tasks: Task::ALL.map(|task| Timed { task, on_cpu: cost((1.0, 1.0)), on_gpu: on_gpu(task) }),
    }
}

fn auto(is_live: bool, cache: PathBuf, graph_trial: GraphTrial) -> Auto {
    Auto { is_live, graph_trial, caches: vec![cache], accepts_software: true }
}

#[test]
fn a_task_goes_to_whichever_costs_the_cpu_less_within_its_deadline() {
    for (on_cpu, on_gpu, expected) in [
        ((2.0, 2.0), Some((0.2, 7.0)), true),
        ((2.0, 2.0), Some((0.2, 9.0)), false),
        ((2.0, 2.0), Some((1.9, 1.0)), false),
        ((2.0, 2.0), Some((5.0, 1.0)), false),
        ((9.0, 9.0), Some((12.0, 6.0)), true),
        ((20.0, 20.0), Some((1.0, 12.0)), true),
        ((20.0, 20.0), Some((1.0, 30.0)), false),
        ((20.0, 20.0), None, false),
    ] {
        let timed = Timed { task: Task::Stereo, on_cpu: cost(on_cpu), on_gpu: on_gpu.map(cost) };
        assert_eq!([true, false].map(|is_live| timed.goes_to_gpu(is_live)), [expected; 2], "{timed:?}");
    }
}

#[test]
fn a_replay_hands_over_only_the_exact_tasks_whatever_the_timings() {
    let timings = timings("", &Task::ALL);
    assert_eq!(timings.chosen(true), Tasks::ALL);
    assert_eq!(timings.chosen(false).names(), "matching, stereo, fusion");
}

#[test]
fn a_cache_that_is_missing_stale_damaged_or_unwritable_is_passed_over() {
    let (folder, kept) = (tempdir().unwrap(), timings("board", &[Task::Fusion]));
    let files = ["service/kernels.json", "own/kernels.json"].map(|name| folder.path().join(name));
    assert_eq!(cache::load(&files, "board"), None);
    cache::save(&files[..1], &timings("another driver", &[]));
    assert_eq!(cache::load(&files, "board"), None);
    cache::save(&files, &kept);
    assert_eq!(cache::load(&files, "board").as_ref(), Some(&kept));
    assert_eq!(fs::read_dir(folder.path().join("own")).unwrap().count(), 1);

    let text = fs::read_to_string(&files[1]).unwrap();
    let edits = [text.replace("stereo", "fusion"), text.replace("3.0", "-3.0"), text.clone() + &" ".repeat(1 << 20)];
    for damaged in (0..text.len()).step_by(7).map(|end| text[..end].to_owned()).chain(edits) {
        fs::write(&files[1], &damaged).unwrap();
        assert_eq!(cache::load(&files, "board"), None, "{damaged}");
    }
    for unwritable in [files[1].join("below a file"), folder.path().join("own")].map(|file| [file]) {
        cache::save(&unwritable, &kept);
        assert_eq!(cache::load(&unwritable, "board"), None);
    }
}

#[test]
fn cached_timings_decide_which_kernels_are_submitted_and_nothing_is_timed_again() {
    let folder = tempdir().unwrap();
    let auto = auto(false, folder.path().join("kernels.json"), |_| panic!("timed again"));
    with_found(|found| {
        cache::save(&auto.caches, &timings(&found.key(), &[Task::Optimisation]));
        assert!(auto.choose_for(found, 0).unwrap().is_none(), "a device with no task is not opened");
    });
    with_found(|found| {
        cache::save(&auto.caches, &timings(&found.key(), &[Task::Reductions, Task::Matching]));
        let compute = Compute::begin(auto.choose_for(found, u64::MAX).unwrap().unwrap()).unwrap();
        for task in [Task::Reductions, Task::Matching, Task::Stereo, Task::Fusion] {
            timing::cost(task, &compute, auto.graph_trial).unwrap();
        }
        assert_eq!(
            compute.usage_by_task().map(|usage| usage.submissions > 0),
            Task::ALL.map(|task| task == Task::Matching)
        );
        assert!(compute.solver().is_none());
    });
}

#[test]
fn the_first_start_times_every_task_both_ways_and_keeps_what_it_chose() {
    let folder = tempdir().unwrap();
    let sleeps_on_the_cpu: GraphTrial = |kernels| {
        Box::new(move || std::thread::sleep(std::time::Duration::from_millis(if kernels.is_none() { 5 } else { 0 })))
    };
    let auto = auto(true, folder.path().join("new/kernels.json"), sleeps_on_the_cpu);
    with_found(|found| {
        let key = found.key();
        let chosen = auto.choose_for(found, u64::MAX).unwrap().map_or(Tasks::NONE, |device| device.tasks());
        let timings = cache::load(&auto.caches, &key).unwrap();
        assert_eq!(timings.chosen(true), chosen);
        assert!(timings.tasks.iter().all(|timed| timed.on_cpu.cpu_ms > 0.0 && timed.on_gpu.is_some()), "{timings:?}");
        assert!(timings.tasks[Task::Optimisation as usize].on_cpu.wall_ms >= 5.0);
    });
}

#[test]
fn the_work_of_a_drivers_own_threads_counts_as_the_cpus() {
    let burns_on_another_thread: GraphTrial = |_| {
        let spent = || rustix::time::clock_gettime(rustix::time::ClockId::ThreadCPUTime).tv_nsec;
        Box::new(move || std::thread::spawn(move || while spent() < 4_000_000 {}).join().unwrap())
    };
    assert!(timing::cost(Task::Optimisation, &Compute::default(), burns_on_another_thread).unwrap().cpu_ms >= 3.9);
}
