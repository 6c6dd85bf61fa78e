//! Lists the USB cameras and their modes. Nodes are grouped by USB device, since their numbers change.

use super::settings::is_image_size;
use crate::pixels::Format;
use std::path::{Path, PathBuf};
use std::{fmt, fs, io};
use v4l::frameinterval::FrameIntervalEnum;
use v4l::framesize::FrameSizeEnum;
use v4l::video::Capture;

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Mode {
    pub node: PathBuf,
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

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct UsbCamera {
    pub name: String,
    /// The vendor and the product.
    pub id: [u16; 2],
    pub serial: String,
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

    pub fn answers_to(&self, name: &str) -> bool {
        [&self.usb_id(), &self.serial, &self.port].iter().any(|own| own.eq_ignore_ascii_case(name))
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

/// The cameras under `sys`, in the order of their ports. `modes` lists a node's modes, given its interface.
pub(super) fn cameras(sys: &Path, modes: impl Fn(&Path, u8) -> io::Result<Vec<Mode>>) -> Vec<UsbCamera> {
    let mut nodes: Vec<_> = fs::read_dir(sys.join("class/video4linux")).into_iter().flatten().flatten().collect();
    nodes.sort_by_key(|node| (node.file_name().len(), node.file_name()));
    let mut cameras = Vec::<UsbCamera>::new();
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
                port,
                megabits: attribute(device, "speed").parse().unwrap_or(0.0),
                ..UsbCamera::default()
            });
            cameras.len() - 1
        });
        let path = Path::new("/dev").join(node.file_name());
        match modes(&path, number) {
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
pub(super) fn driver_modes(node: &Path, interface: u8) -> io::Result<Vec<Mode>> {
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
                    modes.push(Mode { node: node.into(), interface, format, size, interval });
                }
            }
        }
    }
    Ok(modes)
}
