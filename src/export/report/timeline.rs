//! The tracking state and the deviation of the position over the whole run, thinned so that the worst shows.

use super::{PLOT_POINTS, round};
use serde_json::{Value, json};
use std::collections::BTreeMap;
use voxroam_core::error::Result;
use voxroam_core::geometry::Time;
use voxroam_core::model::{FramePose, Record, TrackingState};
use voxroam_store::MapReader;

/// Frames without a pose are not stored. A gap of this many seconds, and of several frame periods, is a loss.
const GAP: f64 = 0.5;
/// Seconds. A longer gap is a step of the clock, and is drawn no longer than this.
const LONGEST_GAP: f64 = 60.0;
/// Frames are logged only slightly out of order. Holding this many back sorts them.
const REORDER_FRAMES: usize = 8192;
/// From the best to the worst.
const STATES: [TrackingState; 4] =
    [TrackingState::Tracking, TrackingState::Degraded, TrackingState::InertialOnly, TrackingState::Lost];

/// The worst of the frames in a stretch of time.
#[derive(Clone, Copy)]
struct Span {
    start: f64,
    /// A place in [`STATES`].
    state: usize,
    sigma: f32,
}

#[derive(Default)]
struct Timeline {
    spans: Vec<Span>,
    /// The seconds that a span covers. It doubles whenever there are too many.
    width: f64,
    seconds: f64,
    /// The session and time of the frame before, and the step that led to it.
    last: Option<(usize, Time, f64)>,
}

impl Timeline {
    fn add_frame(&mut self, session: usize, frame: &FramePose) {
        let before = self.last.filter(|(own, ..)| *own == session);
        let step = before.map_or(0.0, |(_, time, _)| frame.time.since(time).clamp(0.0, LONGEST_GAP));
        if let Some((.., period)) = before.filter(|(.., period)| *period > 0.0 && step > GAP.max(3.0 * period)) {
            self.add(Span { start: self.seconds + period, state: STATES.len() - 1, sigma: f32::NAN });
        }
        self.seconds += step;
        self.last = Some((session, frame.time, step));
        let state = STATES.iter().position(|state| *state == frame.state).unwrap_or(1);
        self.add(Span { start: self.seconds, state, sigma: frame.sigma });
        if self.spans.len() > PLOT_POINTS {
            self.width = (2.0 * self.width).max(2.0 * self.seconds / PLOT_POINTS as f64);
            std::mem::take(&mut self.spans).into_iter().for_each(|span| self.add(span));
        }
    }

    fn add(&mut self, span: Span) {
        match self.spans.last_mut().filter(|last| span.start - last.start <= self.width) {
            Some(last) => (last.state, last.sigma) = (last.state.max(span.state), last.sigma.max(span.sigma)),
            None => self.spans.push(span),
        }
    }
}

/// Rows of seconds, a state, and the deviation in centimetres or null. Sessions lie end to end, with all parts.
pub(super) fn of(map: &MapReader) -> Result<Vec<Value>> {
    let (mut timeline, mut held, mut session) = (Timeline::default(), BTreeMap::new(), 0);
    for record in map.records() {
        match record? {
            Record::Session(_) => session += 1,
            Record::Frames(frames) => held.extend(frames.into_iter().map(|frame| ((session, frame.time), frame))),
            _ => {}
        }
        while held.len() > REORDER_FRAMES
            && let Some(((session, _), frame)) = held.pop_first()
        {
            timeline.add_frame(session, &frame);
        }
    }
    held.iter().for_each(|((session, _), frame)| timeline.add_frame(*session, frame));
    let row =
        |span: &Span| json!([round(span.start, 1e2), STATES[span.state], round(f64::from(span.sigma) * 100.0, 1e3)]);
    Ok(timeline.spans.iter().map(row).collect())
}

#[test]
fn one_bad_frame_and_a_loss_show_in_a_long_run() {
    let (mut timeline, good) = (Timeline::default(), |millis| voxroam_store::fixtures::frame(millis, 0));
    for millis in (0..1_000_000).step_by(50).filter(|millis| !(700_000..703_000).contains(millis)) {
        let bad = FramePose { state: TrackingState::Degraded, sigma: 0.4, ..good(millis) };
        timeline.add_frame(1, &if millis == 200_000 { bad } else { good(millis) });
    }
    assert!((PLOT_POINTS / 4..=PLOT_POINTS).contains(&timeline.spans.len()));
    let marked: Vec<_> = timeline.spans.iter().filter(|span| span.state > 0).collect();
    assert_eq!(marked.iter().map(|span| span.state).collect::<Vec<_>>(), [1, 3]);
    assert!(marked[0].sigma == 0.4 && (195.0..=200.0).contains(&marked[0].start));
    assert!((695.0..=700.1).contains(&marked[1].start));
}
