//! A RealSense's HID interface, driven through usbfs while the kernel's video driver keeps the other interfaces.
//!
//! This is the one way that every kernel offers: JetPack 6 has no IIO sensor modules, its first release has no hidraw,
//! and where the sensor modules exist they hide the hidraw node.

use super::motion::{ACCELEROMETER, BuiltInImu, GYROSCOPE};
use std::ffi::c_void;
use std::fs::File;
use std::io::{self, Read};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::ptr;
use voxroam_core::error::{Context, Result, bail};

/// Reads that are kept waiting, each for one report: over a quarter of a second of both sensors.
const TRANSFERS: usize = 128;
const PACKET: usize = 64;
const TIMEOUT_MS: u32 = 500;
/// Bytes of descriptors that are read. A D400's take about 3000.
const MOST_DESCRIPTORS: u64 = 1 << 16;
const POWER_ON: u8 = 2;
const POWER_OFF: u8 = 6;
/// The interval field's value for 200 Hz, and for the BMI055 accelerometer's 250 Hz. They are not milliseconds.
const INTERVAL: u16 = 500;
const BMI055_INTERVAL: u16 = 333;
const INTERRUPT: u8 = 1;
/// Takes the interface from any driver but the named one, which is another program's usbfs.
const EXCEPT_DRIVER: u32 = 2;

/// A usbfs request's number, from its direction bits, its own number and the type of its argument.
const fn request<T>(direction: u32, number: u32) -> u32 {
    direction << 30 | (size_of::<T>() as u32) << 16 | (b'U' as u32) << 8 | number
}
const CONTROL: u32 = request::<Control>(3, 0);
const SUBMIT: u32 = request::<Urb>(2, 10);
const REAP_WITHOUT_WAITING: u32 = request::<*mut Urb>(1, 13);
const RELEASE: u32 = request::<u32>(2, 16);
const TO_DRIVER: u32 = request::<DriverCall>(3, 18);
const CONNECT: u32 = request::<()>(0, 23);
const DISCONNECT_AND_CLAIM: u32 = request::<Claim>(2, 27);

#[repr(C)]
struct Control {
    request_type: u8,
    request: u8,
    value: u16,
    index: u16,
    length: u16,
    timeout: u32,
    data: *mut u8,
}

#[repr(C)]
struct Urb {
    kind: u8,
    endpoint: u8,
    status: i32,
    flags: u32,
    buffer: *mut u8,
    buffer_length: i32,
    actual_length: i32,
    /// The start frame, the packet and error counts, and the signal.
    unused: [u32; 4],
    context: usize,
}

#[repr(C)]
struct DriverCall {
    interface: u32,
    request: u32,
    data: *mut c_void,
}

#[repr(C)]
struct Claim {
    interface: u32,
    flags: u32,
    driver: [u8; 256],
}

#[repr(C)]
struct Transfer {
    urb: Urb,
    packet: [u8; PACKET],
}

/// The number of the first HID interface in a device's descriptors, and its interrupt endpoint towards the host.
pub(super) fn find_interface(mut descriptors: &[u8]) -> Option<(u8, u8)> {
    let mut interface = None;
    loop {
        let (descriptor, rest) = descriptors.split_at_checked(usize::from(*descriptors.first()?).max(2))?;
        match (descriptor, interface) {
            (&[_, 4, number, _, _, class, ..], _) => interface = (class == 3).then_some(number),
            (&[_, 5, address @ 0x80..=0xFF, attributes, ..], Some(number)) if attributes & 3 == 3 => {
                return Some((number, address));
            }
            _ => {}
        }
        descriptors = rest;
    }
}

/// The interface, claimed, with both sensors running.
pub(super) struct Hid {
    file: File,
    interface: u8,
    /// The kernel holds pointers into it, and writes through them only while a transfer is reaped.
    transfers: *mut [Transfer],
}

impl Hid {
    /// `address` is the device's bus and its number there.
    pub fn open([bus, device]: [u32; 2], imu: &BuiltInImu) -> Result<Self> {
        let path = format!("/dev/bus/usb/{bus:03}/{device:03}");
        let file = match File::options().read(true).write(true).open(&path) {
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                bail!(Io:
                    "{path}: {error}. Install 70-voxroam.rules, replug the camera, and add this user to the group video"
                )
            }
            file => file.context(|| &path)?,
        };
        let mut descriptors = Vec::new();
        (&file).take(MOST_DESCRIPTORS).read_to_end(&mut descriptors).context(|| &path)?;
        let Some((interface, endpoint)) = find_interface(&descriptors) else {
            bail!(Device: "the camera shows no HID interface")
        };
        let mut claim = Claim { interface: interface.into(), flags: EXCEPT_DRIVER, driver: [0; 256] };
        claim.driver[..5].copy_from_slice(b"usbfs");
        // SAFETY: the request takes a `Claim`.
        match unsafe { ioctl(&file, DISCONNECT_AND_CLAIM, &raw mut claim) } {
            Err(error) if error.kind() == io::ErrorKind::ResourceBusy => bail!(Busy: "it is in use by another program"),
            claimed => claimed.context(|| "claiming its interface")?,
        };
        let (buffer, buffer_length, unused) = (ptr::null_mut(), PACKET as i32, [0; 4]);
        let urb = || Urb {
            kind: INTERRUPT,
            endpoint,
            status: 0,
            flags: 0,
            buffer,
            buffer_length,
            actual_length: 0,
            unused,
            context: 0,
        };
        let transfers = (0..TRANSFERS).map(|_| Transfer { urb: urb(), packet: [0; PACKET] }).collect();
        let hid = Self { file, interface, transfers: Box::into_raw(transfers) };
        hid.start(imu).context(|| "it would not start")?;
        Ok(hid)
    }

    fn start(&self, imu: &BuiltInImu) -> io::Result<()> {
        for (id, interval) in
            [(ACCELEROMETER, if imu.is_bmi055 { BMI055_INTERVAL } else { INTERVAL }), (GYROSCOPE, INTERVAL)]
        {
            self.set_power(id, POWER_ON, |report| {
                report[5..7].copy_from_slice(&interval.to_le_bytes());
                if id == GYROSCOPE && imu.has_ranges {
                    // The widest range, 2000 °/s.
                    report[7..].fill(0);
                }
            })?;
        }
        // SAFETY: each index is within the allocation, and none of its transfers is with the kernel yet.
        (0..TRANSFERS).try_for_each(|index| unsafe { self.submit(self.transfers.cast::<Transfer>().add(index)) })
    }

    /// Reads a sensor's feature report, changes it, writes it, and checks that the power is as asked.
    fn set_power(&self, id: u8, power: u8, change: impl FnOnce(&mut [u8; 9])) -> io::Result<()> {
        let exchange = |(request_type, request): (u8, u8), report: &mut [u8; 9]| {
            let (value, index, data) = (0x0300 + u16::from(id), self.interface.into(), report.as_mut_ptr());
            let mut control = Control { request_type, request, value, index, length: 9, timeout: TIMEOUT_MS, data };
            // SAFETY: the request takes a `Control`, and touches no more than `length` bytes of `data`.
            unsafe { ioctl(&self.file, CONTROL, &raw mut control) }
        };
        let (get, set, mut report) = ((0xA1, 0x01), (0x21, 0x09), [0; 9]);
        exchange(get, &mut report)?;
        report[3] = power;
        change(&mut report);
        exchange(set, &mut report).and_then(|()| exchange(get, &mut report))?;
        if report[3] == power { Ok(()) } else { Err(io::Error::other("its power stays as it was")) }
    }

    /// # Safety
    /// `transfer` must be one of `self.transfers`, and not be with the kernel.
    unsafe fn submit(&self, transfer: *mut Transfer) -> io::Result<()> {
        // SAFETY: the caller vouches for the transfer, which starts with the `Urb` that the request takes.
        unsafe {
            (*transfer).urb.buffer = (&raw mut (*transfer).packet).cast();
            ioctl(&self.file, SUBMIT, transfer)
        }
    }

    /// Hands over the reports that have come, without waiting.
    pub fn read(&mut self, mut each: impl FnMut(&[u8])) -> io::Result<()> {
        for _ in 0..TRANSFERS {
            let mut done: *mut Transfer = ptr::null_mut();
            // SAFETY: the request takes a place for a pointer, and fills in the transfer that it then points to.
            match unsafe { ioctl(&self.file, REAP_WITHOUT_WAITING, &raw mut done) } {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                reaped => reaped?,
            }
            // SAFETY: the kernel returns a pointer that `submit` gave it, and is done with that transfer.
            let Transfer { urb, packet } = unsafe { &*done };
            if urb.status != 0 {
                // Submitting it again could fail at once, for ever. The rest go on, and silence brings a new start.
                continue;
            }
            each(packet.get(..urb.actual_length as usize).unwrap_or_default());
            // SAFETY: as above.
            unsafe { self.submit(done)? };
        }
        Ok(())
    }

    /// It polls as writable when a report has come.
    pub fn fd(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }
}

impl Drop for Hid {
    fn drop(&mut self) {
        // Each step fails if the camera is gone, and then there is nothing to undo.
        [ACCELEROMETER, GYROSCOPE].into_iter().try_for_each(|id| self.set_power(id, POWER_OFF, |_| {})).ok();
        let mut interface = u32::from(self.interface);
        let mut reconnect = DriverCall { interface, request: CONNECT, data: ptr::null_mut() };
        // SAFETY: the requests take these types. No transfer is reaped from here on, so the kernel writes to none.
        unsafe {
            ioctl(&self.file, RELEASE, &raw mut interface)
                .and_then(|()| ioctl(&self.file, TO_DRIVER, &raw mut reconnect))
                .ok();
            drop(Box::from_raw(self.transfers));
        }
    }
}

/// # Safety
/// `argument` must point to the type that `request` takes.
unsafe fn ioctl<T>(file: &File, request: u32, argument: *mut T) -> io::Result<()> {
    // SAFETY: the descriptor is open, and the caller vouches for the argument.
    match unsafe { libc::ioctl(file.as_raw_fd(), request as _, argument) } {
        ..0 => Err(io::Error::last_os_error()),
        _ => Ok(()),
    }
}
