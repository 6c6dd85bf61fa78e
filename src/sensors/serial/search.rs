//! Finds the IMU's port, baud rate and protocol by listening. Nothing is written to a device that is not known.

use super::decoder::{Decoder, Protocol};
use super::mavlink::Sender;
use super::port::{Port, lasting_name, same_device, usb_ports};
use super::{Imu, Settings};
use mavlink::dialects::common::MavState;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;
use voxroam_core::error::{Error, ErrorKind, Result, bail};
use voxroam_core::geometry::Time;

/// The commonest first.
const BAUD_RATES: [u32; 10] = [115_200, 921_600, 57_600, 9600, 230_400, 460_800, 38_400, 19_200, 500_000, 1_500_000];
/// Long enough for a heartbeat that comes once a second.
const LISTEN_SECONDS: f64 = 1.2;
/// So many bytes without one good frame mean the wrong baud rate.
const HOPELESS_BYTES: usize = 1500;
/// A USB port that talks something else this often is left to its owner until it is plugged in again.
const CHANCES: u32 = 3;

/// What one search remembers for the next.
pub struct Search {
    settings: Settings,
    place: Place,
    last_baud: Option<u32>,
    /// Device nodes by inode number, which changes on replugging, and how often each was not understood.
    strangers: Vec<(u64, u32)>,
}

/// A port that was named, or else the folder to look in.
pub enum Place {
    Port(PathBuf),
    Usb { dev: PathBuf, except: Option<PathBuf> },
}

enum Heard {
    Imu(Box<Imu>),
    Silence,
    Gibberish,
}

impl Search {
    pub fn new(settings: &Settings, place: Place) -> Self {
        Self { settings: settings.clone(), place, last_baud: None, strangers: Vec::new() }
    }

    /// Listens once to each port that could be the IMU's, for as long as `go_on` agrees.
    pub fn find(&mut self, go_on: &dyn Fn() -> bool) -> Result<Imu> {
        let (paths, named) = match &self.place {
            Place::Port(path) => (vec![path.clone()], true),
            Place::Usb { dev, except } => {
                let free = |path: &PathBuf| except.as_ref().is_none_or(|taken| !same_device(path, taken));
                (usb_ports(dev).into_iter().filter(free).collect(), false)
            }
        };
        let inode = |path: &PathBuf| path.metadata().map_or(0, |metadata| metadata.ino());
        self.strangers.retain(|stranger| paths.iter().any(|path| inode(path) == stranger.0));
        let mut faults = Vec::new();
        for path in &paths {
            let known = self.strangers.iter().position(|stranger| stranger.0 == inode(path));
            let given_up = known.is_some_and(|i| self.strangers[i].1 >= CHANCES);
            match if given_up { Ok(Heard::Gibberish) } else { self.listen(path, go_on) } {
                Ok(Heard::Imu(imu)) => {
                    self.last_baud = Some(imu.baud);
                    if named {
                        self.place = Place::Port(lasting_name(path));
                    }
                    return Ok(*imu);
                }
                Ok(Heard::Silence) => faults.push(format!("{} is silent. Check its power and wiring", path.display())),
                Ok(Heard::Gibberish) => {
                    match known {
                        Some(i) => self.strangers[i].1 = CHANCES.min(self.strangers[i].1 + 1),
                        None if !named => self.strangers.push((inode(path), 1)),
                        None => {}
                    }
                    let advice = "Check imu.baud, imu.protocol and imu.csv, and that the IMU's output is switched on";
                    faults.push(format!("{} sends nothing that reads as an IMU. {advice}", path.display()));
                }
                Err(error) => faults.push(error.to_string()),
            }
        }
        if faults.is_empty() {
            bail!(Device: "no USB serial port. Plug the IMU in, name its UART in imu.port, or set imu.port = \"none\"");
        }
        Err(Error::of(ErrorKind::Device, faults.join("; ")))
    }

    fn listen(&self, path: &Path, go_on: &dyn Fn() -> bool) -> Result<Heard> {
        let settings = &self.settings;
        let bauds: Vec<u32> = match settings.baud {
            Some(baud) => vec![baud],
            None => self
                .last_baud
                .into_iter()
                .chain(BAUD_RATES.into_iter().filter(|&b| Some(b) != self.last_baud))
                .collect(),
        };
        let mut port = Port::open(path, bauds[0])?;
        let mut heard = Heard::Silence;
        for (attempt, &baud) in bauds.iter().enumerate() {
            if attempt > 0 && port.set_baud(baud).is_err() {
                continue;
            }
            if settings.protocol == Some(Protocol::Mavlink) {
                // Some autopilots keep a USB port quiet until they hear from the other end.
                port.write(Sender::new(1).heartbeat(MavState::MAV_STATE_BOOT));
            }
            let allowed = Protocol::ALL.into_iter().filter(|&p| settings.protocol.is_none_or(|only| only == p));
            let mut decoders: Vec<_> = allowed.map(|protocol| Decoder::new(protocol, settings.csv)).collect();
            let (start, mut received, mut buffer) = (Time::monotonic(), 0, [0; 512]);
            while Time::monotonic().since(start) < LISTEN_SECONDS && go_on() {
                let bytes = port.read(&mut buffer, Duration::from_millis(100))?;
                received += bytes.len();
                decoders.iter_mut().for_each(|decoder| decoder.feed(bytes, |_| {}));
                if let Some(winner) = decoders.iter().position(Decoder::convinced) {
                    return Ok(Heard::Imu(Box::new(Imu::new(port, baud, decoders.swap_remove(winner), settings))));
                }
                if received > HOPELESS_BYTES && decoders.iter().all(|decoder| decoder.frames == 0) {
                    break;
                }
            }
            // At a wrong baud rate a talking device still gives bytes, so silence at the first holds for all.
            if !go_on() || attempt == 0 && received == 0 && settings.protocol != Some(Protocol::Mavlink) {
                return Ok(Heard::Silence);
            }
            if received > 0 {
                heard = Heard::Gibberish;
            }
        }
        Ok(heard)
    }
}
