//! The recent steps of the wheels, on the odometry's clock.

use nalgebra::Vector3;
use std::collections::VecDeque;
use voxroam_core::geometry::Time;
use voxroam_core::model::WheelStep;

/// Odometry comes later than its frame at times. It is taken to go on as it went for this many seconds.
const LONGEST_WAIT: f64 = 0.15;
/// Rates are means over this many seconds, which smooths an encoder's ticks and the jitter of stamps.
const MOMENT: f64 = 0.08;
/// m/s² and rad/s² that no robot reaches while its wheels grip.
const HARDEST: (f64, f64) = (3.75, 25.0);
/// The share of the speed by which jitter may change such a mean.
const JITTER: f64 = 0.1;
/// Steps that are kept for each second. Faster odometry has a shorter history.
const MOST_A_SECOND: f64 = 1000.0;

pub struct History {
    steps: VecDeque<WheelStep>,
    seconds: f64,
}

impl History {
    /// Keeps the last `seconds`.
    pub fn new(seconds: f64) -> Self {
        Self { steps: VecDeque::new(), seconds }
    }

    pub fn push(&mut self, step: WheelStep) {
        if self.newest().is_some_and(|newest| step.from < newest) {
            self.steps.clear();
        }
        while self.steps.front().is_some_and(|oldest| step.to.since(oldest.to) > self.seconds)
            || self.steps.len() as f64 >= self.seconds * MOST_A_SECOND
        {
            self.steps.pop_front();
        }
        self.steps.push_back(step);
    }

    pub fn newest(&self) -> Option<Time> {
        self.steps.back().map(|step| step.to)
    }

    /// Visits the motions that make up an interval. Returns the seconds at its end that had to be guessed, or None if
    /// it has a gap.
    pub(crate) fn visit(&self, from: Time, to: Time, mut visit: impl FnMut(Vector3<f64>)) -> Option<f64> {
        let mut reached = from;
        for step in self.steps.range(self.steps.partition_point(|step| step.to <= from)..) {
            if step.from > reached {
                return None;
            }
            let end = step.to.min(to);
            visit(step.motion * (end.since(reached) / step.to.since(step.from)));
            reached = end;
            if reached >= to {
                return Some(0.0);
            }
        }
        let (last, newest) = self.steps.back().map(|last| (last, last.to))?;
        let late = Some(to.since(newest)).filter(|late| *late <= LONGEST_WAIT)?;
        let rate = self.rate(newest.plus(-MOMENT), newest).unwrap_or(last.motion / newest.since(last.from));
        visit(rate * to.since(reached));
        Some(late)
    }

    /// The plain sum of the motions in an interval that the steps cover.
    pub(crate) fn sum(&self, from: Time, to: Time) -> Option<Vector3<f64>> {
        let mut sum = Vector3::zeros();
        self.newest().filter(|newest| from < to && to <= *newest)?;
        self.visit(from, to, |motion| sum += motion).map(|_| sum)
    }

    fn rate(&self, from: Time, to: Time) -> Option<Vector3<f64>> {
        Some(self.sum(from, to)? / to.since(from))
    }

    /// Metres and radians a second, about an instant.
    pub(crate) fn rate_around(&self, time: Time) -> Option<Vector3<f64>> {
        let end = time.plus(MOMENT).min(self.newest()?);
        self.rate(end.plus(-2.0 * MOMENT), end).or_else(|| self.rate(time, end))
    }

    /// Whether the wheels change speed faster than the robot can, in an interval or just before it.
    pub fn is_abrupt(&self, from: Time, to: Time) -> bool {
        const STRIDE: f64 = MOMENT / 8.0;
        let moment = self.steps.back().map_or(MOMENT, |last| last.to.since(last.from).max(MOMENT));
        let count = ((to.since(from).min(self.seconds) + MOMENT) / STRIDE) as u32;
        (0..=count).map(|index| from.plus(f64::from(index) * STRIDE - MOMENT)).any(|time| {
            self.rate(time.plus(-moment), time).zip(self.rate(time, time.plus(moment))).is_some_and(|(a, b)| {
                (b - a).xy().norm() > HARDEST.0 * moment + JITTER * a.xy().norm().min(b.xy().norm())
                    || (b - a).z.abs() > HARDEST.1 * moment
            })
        })
    }
}
