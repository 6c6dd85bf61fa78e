//! A serial port whose writes never block, and the ways to find one.

use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;
use rustix::termios::{self, OptionalActions, Termios};
use serialport::{ClearBuffer, SerialPort, TTYPort};
use std::fs;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::time::Duration;
use voxroam_core::error::{Context, Error, ErrorKind, Result, bail};

pub struct Port {
    path: PathBuf,
    /// Holds the exclusive lock and sets the line up.
    line: TTYPort,
    /// A second, non-blocking descriptor for the data: `serialport`'s own can block in a write.
    data: OwnedFd,
    /// Put back on closing, for the sake of a device that turns out to be someone else's.
    original: Termios,
}

impl Port {
    pub fn open(path: &Path, baud: u32) -> Result<Self> {
        let name = path.display();
        let flags = OFlags::RDWR | OFlags::NOCTTY | OFlags::NONBLOCK | OFlags::CLOEXEC;
        let data = match rustix::fs::open(path, flags, Mode::empty()) {
            Err(Errno::NOENT) => bail!(Device: "{name} does not exist. Is the device plugged in?"),
            Err(Errno::ACCESS) => bail!(Io: "{name}: permission denied. Add this user to the group dialout"),
            Err(Errno::BUSY) => bail!(Busy: "{name} is in use by another program"),
            other => other.context_as(ErrorKind::Device, || &name)?,
        };
        let original = termios::tcgetattr(&data).map_err(|_| Error::new(format!("{name} is not a serial port")))?;
        let line =
            serialport::new(path.to_string_lossy(), baud).open_native().context_as(ErrorKind::Device, || &name)?;
        let port = Self { path: path.into(), line, data, original };
        port.line.clear(ClearBuffer::Input).context_as(ErrorKind::Device, || &name)?;
        Ok(port)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub(super) fn set_baud(&mut self, baud: u32) -> Result<()> {
        let changed = self.line.set_baud_rate(baud).and_then(|()| self.line.clear(ClearBuffer::Input));
        changed.context_as(ErrorKind::Device, || format!("{} at {baud} baud", self.path.display()))
    }

    /// Asks a USB adapter not to hold bytes back for 16 ms. Many drivers have no such setting, which is no fault.
    pub fn hurry(&self) {
        const ASYNC_LOW_LATENCY: libc::c_int = 1 << 13;
        const FLAGS: usize = 4;
        let mut serial_struct = [0 as libc::c_int; 32];
        // SAFETY: the descriptor is open, and both calls touch one `serial_struct`, which is 72 bytes at most.
        unsafe {
            if libc::ioctl(self.data.as_raw_fd(), libc::TIOCGSERIAL, serial_struct.as_mut_ptr()) == 0 {
                serial_struct[FLAGS] |= ASYNC_LOW_LATENCY;
                libc::ioctl(self.data.as_raw_fd(), libc::TIOCSSERIAL, serial_struct.as_ptr());
            }
        }
    }

    /// The bytes that have come or that come within `timeout`; none after it. Fails when the device is gone.
    pub fn read<'a>(&self, buffer: &'a mut [u8], timeout: Duration) -> Result<&'a [u8]> {
        if !readable(self.data.as_fd(), timeout) {
            return Ok(&[]);
        }
        match rustix::io::read(&self.data, &mut *buffer) {
            Err(Errno::AGAIN | Errno::INTR) => Ok(&[]),
            Ok(0) | Err(_) => bail!(Device: "{} was unplugged", self.path.display()),
            Ok(count) => Ok(&buffer[..count]),
        }
    }

    /// Queues a frame, and tells whether all of it fitted.
    pub fn write(&self, frame: &[u8]) -> bool {
        rustix::io::write(&self.data, frame) == Ok(frame.len())
    }

    /// Bytes written that have yet to leave.
    pub fn backlog(&self) -> usize {
        self.line.bytes_to_write().unwrap_or(0) as usize
    }
}

impl Drop for Port {
    fn drop(&mut self) {
        // Closing would wait up to 30 s for unsent bytes. All three fail harmlessly once the device is gone.
        let _ = self.line.clear(ClearBuffer::Output);
        let _ = termios::tcsetattr(&self.data, OptionalActions::Now, &self.original);
        let _ = self.line.set_exclusive(false);
    }
}

/// Waits until a read would not block, for `timeout` at most.
pub fn readable(fd: BorrowedFd, timeout: Duration) -> bool {
    let timeout = Timespec { tv_sec: timeout.as_secs() as i64, tv_nsec: timeout.subsec_nanos().into() };
    rustix::event::poll(&mut [PollFd::new(&fd, PollFlags::IN)], Some(&timeout)).is_ok_and(|ready| ready > 0)
}

fn entries(folder: &Path) -> Vec<PathBuf> {
    let mut paths: Vec<_> = fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path()).collect();
    paths.sort();
    paths
}

/// The USB serial ports in `dev`. A board's own UARTs are left out: one of them is its console.
pub(super) fn usb_ports(dev: &Path) -> Vec<PathBuf> {
    let is_usb = |name: &str| name.starts_with("ttyUSB") || name.starts_with("ttyACM");
    entries(dev)
        .into_iter()
        .filter(|path| path.file_name().and_then(|name| name.to_str()).is_some_and(is_usb))
        .collect()
}

/// Whether both paths lead to one device.
pub fn same_device(a: &Path, b: &Path) -> bool {
    a == b || fs::canonicalize(a).is_ok_and(|a| fs::canonicalize(b).is_ok_and(|b| a == b))
}

/// The name that udev gives the same device whenever it returns, or `path` if there is none.
pub fn lasting_name(path: &Path) -> PathBuf {
    let links = entries(&path.with_file_name("serial/by-id"));
    links.into_iter().find(|link| same_device(link, path)).unwrap_or_else(|| path.into())
}
