//! Lists the USB cameras and their modes. Nodes are grouped by USB device, since their numbers change.

use super::device::Device;
use super::firmware::Family;
use super::settings::is_image_size;
use crate::pixels::Format;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::{fmt, fs, io};
use v4l::frameinterval::FrameIntervalEnum;
use v4l::framesize::FrameSizeEnum;
use v4l::video::Capture;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Mode {
    pub node: PathBuf,
    /// The node that may have its metadata: the next one of its interface, if that has no modes.
    pub metadata: Option<PathBuf>,
    /// The USB interface that controls the node.
    pub interface: u8,
    pub format: Format,
    pub size: [u32; 2],
    /// Seconds a frame, as a fraction.
    pub interval: [u32; 2],
}

impl Mode {
    pub fn rate(&self) -> f64 {
        f64::from(self.interval[1]) / f64::from(self.interval[0])
    }
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}x{} at {:.0} Hz", self.format, self.size[0], self.size[1], self.rate())
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct UsbCamera {
    pub name: String,
    /// The vendor and the product.
    pub id: [u16; 2],
    /// The serial number in its descriptor, and the one on its label if that differs and has been asked for.
    pub serial: String,
    pub label: Option<String>,
    /// The bus, and its number there.
    pub address: [u32; 2],
    /// The place on the bus, such as 2-1.3.
    pub port: String,
    pub megabits: f64,
    pub modes: Vec<Mode>,
    /// Why a node could not be asked for its modes.
    pub fault: Option<String>,
}

impl UsbCamera {
    pub fn usb_id(&self) -> String {
        format!("{:04x}:{:04x}", self.id[0], self.id[1])
    }

    /// Its name, and every other name that it answers to.
    pub fn all_names(&self) -> String {
        let serials: Vec<_> =
            self.label.iter().chain([&self.serial]).filter(|serial| !serial.is_empty()).cloned().collect();
        if serials.is_empty() { self.to_string() } else { format!("{self}, serial number {}", serials.join(" or ")) }
    }

    pub fn answers_to(&self, name: &str) -> bool {
        [&self.usb_id(), &self.serial, &self.port]
            .into_iter()
            .chain(&self.label)
            .any(|own| own.eq_ignore_ascii_case(name))
    }
}

impl fmt::Display for UsbCamera {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({} on USB port {})", self.name, self.usb_id(), self.port)
    }
}

fn attribute(folder: &Path, name: &str) -> String {
    let text = fs::read(folder.join(name)).unwrap_or_default();
    String::from_utf8_lossy(&text).trim().replace(char::is_control, " ")
}

/// The cameras of this machine. If none answers to `name`, each is asked for the number on its label.
pub(super) fn plugged_in(name: Option<&str>) -> Vec<UsbCamera> {
    let mut cameras = cameras(Path::new("/sys"), driver_modes);
    if name.is_some_and(|name| !cameras.iter().any(|camera| camera.answers_to(name))) {
        for camera in &mut cameras {
            let device =
                camera.modes.iter().find(|mode| mode.interface == 0).and_then(|mode| Device::open(&mode.node).ok());
            camera.label =
                Family::of(camera).zip(device.as_ref()).and_then(|(family, device)| family.firmware(device).label());
        }
    }
    cameras
}

/// The cameras under `sys`, in the order of their ports. `modes` lists a node's modes, given its interface.
pub(super) fn cameras(sys: &Path, modes: impl Fn(&Path, u8) -> io::Result<Vec<Mode>>) -> Vec<UsbCamera> {
    let mut nodes: Vec<_> = fs::read_dir(sys.join("class/video4linux")).into_iter().flatten().flatten().collect();
    nodes.sort_by_key(|node| (node.file_name().len(), node.file_name()));
    let (mut cameras, mut last_nodes) = (Vec::<UsbCamera>::new(), BTreeMap::new());
    for node in nodes {
        let Ok(interface) = fs::canonicalize(node.path().join("device")) else { continue };
        let Ok(number) = u8::from_str_radix(&attribute(&interface, "bInterfaceNumber"), 16) else { continue };
        let device = interface.parent().unwrap_or(&interface);
        let port = device.file_name().unwrap_or_default().to_string_lossy().into_owned();
        let index = cameras.iter().position(|camera| camera.port == port).unwrap_or_else(|| {
            cameras.push(UsbCamera {
                name: Some(attribute(device, "product")).filter(|name| !name.is_empty()).unwrap_or("camera".into()),
                id: ["idVendor", "idProduct"].map(|id| u16::from_str_radix(&attribute(device, id), 16).unwrap_or(0)),
                serial: attribute(device, "serial"),
                address: ["busnum", "devnum"].map(|name| attribute(device, name).parse().unwrap_or(0)),
                port,
                megabits: attribute(device, "speed").parse().unwrap_or(0.0),
                ..UsbCamera::default()
            });
            cameras.len() - 1
        });
        let path = Path::new("/dev").join(node.file_name());
        let before = last_nodes.insert(interface.clone(), path.clone());
        match modes(&path, number) {
            Ok(modes) if modes.is_empty() => {
                let modes = cameras[index].modes.iter_mut().filter(|mode| Some(&mode.node) == before.as_ref());
                modes.for_each(|mode| mode.metadata = Some(path.clone()));
            }
            Ok(modes) => cameras[index].modes.extend(modes),
            Err(error) => {
                let denied = error.kind() == io::ErrorKind::PermissionDenied;
                let advice = if denied { ". Add this user to the group video" } else { "" };
                cameras[index].fault = Some(format!("{}: {error}{advice}", path.display()));
            }
        }
    }
    cameras.sort_by(|a, b| a.port.cmp(&b.port));
    cameras
}

/// Asks the driver. A metadata node has no capture formats, and so no modes.
fn driver_modes(node: &Path, interface: u8) -> io::Result<Vec<Mode>> {
    let device = v4l::Device::with_path(node)?;
    let mut modes = Vec::new();
    for fourcc in device.enum_formats()?.into_iter().map(|description| description.fourcc) {
        let Some(format) = Format::from_fourcc(&fourcc.repr) else { continue };
        for size in device.enum_framesizes(fourcc).unwrap_or_default() {
            let FrameSizeEnum::Discrete(size) = size.size else { continue };
            for interval in device.enum_frameintervals(fourcc, size.width, size.height).unwrap_or_default() {
                let interval = match interval.interval {
                    FrameIntervalEnum::Discrete(interval) => interval,
                    FrameIntervalEnum::Stepwise(range) => range.min,
                };
                let (size, interval) = ([size.width, size.height], [interval.numerator, interval.denominator]);
                if is_image_size(size) && !interval.contains(&0) {
                    modes.push(Mode { node: node.into(), metadata: None, interface, format, size, interval });
                }
            }
        }
    }
    Ok(modes)
}
