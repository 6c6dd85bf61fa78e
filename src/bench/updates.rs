//! The global optimisation, on seeded graphs with loops and an IMU.

use super::{DeviceRun, Line, Timing};
use voxroam_compute::Compute;
use voxroam_graph::synthetic::{Course, Synthetic};

/// The update is timed for each of a course's last so many keyframes, of which every fourth closes a loop.
const UPDATES: usize = 48;
/// A device gets so many seconds for them, so that a software one does not take minutes.
const PATIENCE: f64 = 2.0;
/// The share by which the costs of two solutions may differ.
const TOLERANCE: f64 = 1e-3;
const MATCHES: usize = 50;

/// The update at `small` keyframes, the same with ten times the matches, and with ten times the keyframes.
/// Then the update that closes the larger course's first loop.
pub(crate) fn updates(device: Option<&Compute>, small: usize) -> [Line; 4] {
    let course = |keyframes, matches| Course { keyframes, matches, has_imu: true, seed: 1 };
    let steady = |course: Course| {
        let job = format!("update, {} keyframes, {} matches an edge", course.keyframes, course.matches);
        line(job, device, course, course.keyframes - UPDATES.min(course.keyframes / 6)..course.keyframes)
    };
    let (large, lap) = (course(10 * small, MATCHES), course(10 * small, MATCHES).lap());
    [
        steady(course(small, MATCHES)),
        steady(course(small, 10 * MATCHES)),
        steady(large),
        line(format!("closing a loop of {lap} keyframes"), device, large, lap..lap + 1),
    ]
}

/// The mean time to settle the graph after each of these keyframes.
fn line(job: String, device: Option<&Compute>, course: Course, timed: std::ops::Range<usize>) -> Line {
    let run = |compute: &Compute, patience: f64| {
        let (mut synthetic, mut timings, mut costs) =
            (Synthetic::new(course, compute.solver()), Vec::new(), Vec::new());
        synthetic.grow_to(timed.start);
        synthetic.graph.polish();
        let before = synthetic.graph.device_effort();
        for keyframe in timed.clone() {
            synthetic.grow_to(keyframe + 1);
            timings.push(Timing::once(compute, || synthetic.graph.settle(&mut Vec::new())));
            costs.push(synthetic.cost());
            if timings.iter().map(|timing| timing.wall).sum::<f64>() > patience {
                break;
            }
        }
        (Timing::mean(&timings), costs, before.zip(synthetic.graph.device_effort()))
    };
    let (cpu, expected, _) = run(&Compute::default(), f64::INFINITY);
    let device = device.map(|compute| run(compute, PATIENCE)).map(|(timing, costs, efforts)| {
        let gap =
            costs.iter().zip(&expected).map(|(cost, expected)| (cost / expected - 1.0).abs()).max_by(f64::total_cmp);
        // An answer that the CPU had to give is no agreement.
        let iterations =
            efforts.filter(|(before, after)| after.failures == before.failures && after.steps > before.steps);
        let iterations = iterations.map(|(a, b)| f64::from(b.iterations - a.iterations) / f64::from(b.steps - a.steps));
        DeviceRun { timing, gap: iterations.and(gap).unwrap_or(f64::INFINITY), tolerance: TOLERANCE, iterations }
    });
    Line { job, floor: None, cpu, device }
}
