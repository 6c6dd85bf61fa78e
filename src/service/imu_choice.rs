//! Settles whether a serial IMU or the camera's own is used. A map knows one IMU, so the choice holds for the whole run.

use super::lock;
use crate::config::Config;
use std::sync::Mutex;
use std::time::{Duration, Instant};
use voxroam_sensors::serial::PortChoice;

/// How long a camera waits for the first search of the serial ports. Trying every baud rate on one port takes 12 s.
const PATIENCE: Duration = Duration::from_secs(15);

#[derive(Clone, Copy, Debug, PartialEq)]
enum State {
    Searching,
    /// The ports have been searched in vain. Whichever IMU turns up first is used.
    Open,
    /// Whatever is used, it is not the camera's.
    Other,
    BuiltIn,
}

pub(super) struct ImuChoice(Mutex<State>);

impl ImuChoice {
    pub fn new(config: &Config) -> Self {
        Self(Mutex::new(match config.imu.port {
            PortChoice::Camera => State::BuiltIn,
            PortChoice::Auto if !config.imu_is_autopilots() => State::Searching,
            _ => State::Other,
        }))
    }

    pub fn is_built_in(&self) -> bool {
        *lock(&self.0) == State::BuiltIn
    }

    /// Notes the end of a search of the serial ports. False if it is too late for what it found.
    pub fn searched(&self, found: bool) -> bool {
        let mut state = lock(&self.0);
        if matches!(*state, State::Searching | State::Open) {
            *state = if found { State::Other } else { State::Open };
        }
        *state != State::BuiltIn
    }

    /// Whether a camera's IMU is to be used. Until that is known it calls `wait`, which returns false to give up.
    pub fn offer_built_in(&self, wait: impl Fn() -> bool) -> bool {
        let start = Instant::now();
        while *lock(&self.0) == State::Searching && start.elapsed() < PATIENCE && wait() {}
        let mut state = lock(&self.0);
        if *state != State::Other {
            *state = State::BuiltIn;
        }
        *state == State::BuiltIn
    }
}

#[test]
fn the_cameras_imu_is_used_only_once_no_serial_one_was_found_and_then_for_good() {
    for found in [false, true] {
        let choice = ImuChoice::new(&Config::default());
        assert_eq!(choice.offer_built_in(|| choice.searched(found)), !found);
        assert_eq!((choice.searched(!found), choice.offer_built_in(|| panic!("it is settled"))), (found, !found));
    }
    for (port, is_used) in [(PortChoice::Camera, true), (PortChoice::Usb, false), (PortChoice::None, false)] {
        let mut config = Config::default();
        config.imu.port = port;
        assert_eq!(ImuChoice::new(&config).offer_built_in(|| panic!("there is nothing to wait for")), is_used);
    }
}
