//! The camera's path: quintic pieces through waypoints, so that acceleration is continuous, plus a wobble.

use nalgebra::{Vector3, Vector5};
use std::f64::consts::{FRAC_PI_2, TAU};
use voxroam_core::geometry::{Pose, Rotation, pose};

/// Hz, for x, y, z, yaw, pitch and roll. No two share a beat, so an IMU sees every axis move on its own.
const WOBBLE_RATES: [f64; 6] = [0.53, 0.67, 0.79, 0.61, 0.73, 0.47];

#[derive(Clone, Debug)]
pub struct Flight {
    /// `[t, x, y, z, yaw, pitch]`, by rising t. Yaw 0 looks along +x and turns towards +y; pitch looks up. The flight
    /// starts and ends at rest, and a value that two waypoints share holds exactly between them.
    pub waypoints: Vec<[f64; 6]>,
    /// The amplitude of a sway on each axis, in metres.
    pub sway: f64,
    /// The amplitude of a rocking about each axis, in radians.
    pub rock: f64,
}

impl Flight {
    /// Through the waypoints, with the wobble of a steady drone.
    pub fn through(waypoints: &[[f64; 6]]) -> Self {
        Self { waypoints: waypoints.to_vec(), sway: 0.03, rock: 0.05 }
    }

    /// Round the middle of `World::room`, looking outwards and ahead, rising and sinking.
    pub fn laps(laps: f64, seconds_a_lap: f64) -> Self {
        let steps = (laps * 12.0).ceil().max(1.0);
        let waypoint = |step: usize| {
            let lap = laps * step as f64 / steps;
            let angle = lap * TAU;
            let (z, pitch) = (1.35 + 0.15 * (2.0 * angle).sin(), -0.2 + 0.12 * (3.0 * angle).sin());
            [lap * seconds_a_lap, 0.9 * angle.cos(), 0.6 * angle.sin(), z, angle + 0.7, pitch]
        };
        Self::through(&(0..=steps as usize).map(waypoint).collect::<Vec<_>>())
    }

    /// Perfectly still in `World::room`, facing a corner. Set `sway` and `rock` for a real hover.
    pub fn hover(seconds: f64) -> Self {
        let at = |t: f64| [t, 0.3, 0.2, 1.3, 0.7, -0.2];
        Self { waypoints: vec![at(0.0), at(seconds)], sway: 0.0, rock: 0.0 }
    }

    pub fn seconds(&self) -> f64 {
        self.waypoints.last().map_or(0.0, |last| last[0])
    }

    /// `world_from_camera`, of the optical frame.
    pub fn pose(&self, seconds: f64) -> Pose {
        let path = self.path(seconds);
        let wobble: [f64; 6] = std::array::from_fn(|i| (TAU * WOBBLE_RATES[i] * seconds + i as f64).sin());
        let position = path.xyz() + Vector3::new(wobble[0], wobble[1], wobble[2]) * self.sway;
        let rotation: Rotation = pose::exp(Vector3::z() * (path[3] + self.rock * wobble[3] - FRAC_PI_2))
            * pose::exp(Vector3::x() * (path[4] + self.rock * wobble[4] - FRAC_PI_2))
            * pose::exp(Vector3::z() * (self.rock * wobble[5]));
        Pose::from_parts(position.into(), rotation)
    }

    fn value(&self, index: usize) -> Vector5<f64> {
        Vector5::from_column_slice(&self.waypoints[index][1..])
    }

    pub(crate) fn path(&self, seconds: f64) -> Vector5<f64> {
        let next = self.waypoints.partition_point(|waypoint| waypoint[0] <= seconds);
        if next == 0 || next == self.waypoints.len() {
            return self.value(next.saturating_sub(1));
        }
        let (start, span) = (self.waypoints[next - 1][0], self.waypoints[next][0] - self.waypoints[next - 1][0]);
        let ((v0, a0), (v1, a1)) = (self.rates(next - 1), self.rates(next));
        let (s, r) = ((seconds - start) / span, 1.0 - (seconds - start) / span);
        // The quintic Hermite basis, which is symmetric in s and r.
        let speed = |s: f64, r: f64| s * r.powi(3) * (1.0 + 3.0 * s) * span;
        let bend = |s: f64, r: f64| s * s * r.powi(3) / 2.0 * span * span;
        let rise = (self.value(next) - self.value(next - 1)) * s.powi(3) * (1.0 + 3.0 * r + 6.0 * r * r);
        self.value(next - 1) + rise + v0 * speed(s, r) - v1 * speed(r, s) + a0 * bend(s, r) + a1 * bend(r, s)
    }

    /// Velocity and acceleration at a waypoint: those of the parabola through it and its neighbours.
    fn rates(&self, index: usize) -> (Vector5<f64>, Vector5<f64>) {
        if index == 0 || index + 1 == self.waypoints.len() {
            return (Vector5::zeros(), Vector5::zeros());
        }
        let span = |to: usize| self.waypoints[to][0] - self.waypoints[to - 1][0];
        let slope = |to: usize| (self.value(to) - self.value(to - 1)) / span(to);
        let (before, after, both) = (slope(index), slope(index + 1), span(index) + span(index + 1));
        let moving = before.zip_map(&after, |a, b| f64::from(a.abs().min(b.abs()) > 1e-12));
        let velocity = (before * span(index + 1) + after * span(index)) / both;
        (velocity.component_mul(&moving), ((after - before) * 2.0 / both).component_mul(&moving))
    }
}
