//! One V4L2 node, streaming into mapped buffers.
//!
//! The buffers are handled here and not by `v4l`'s stream, which cannot lend out two at once or poll two nodes,
//! and panics when a device fails while it is dropped.

use super::discovery::Mode;
use super::realsense::ExtensionUnit;
use crate::pixels::Layout;
use memmap2::{Mmap, MmapOptions};
use std::io;
use std::os::fd::BorrowedFd;
use v4l::v4l_sys::{v4l2_buffer, v4l2_control, v4l2_format, v4l2_requestbuffers};
use v4l::v4l2::vidioc;
use v4l::video::Capture;
use voxroam_core::error::{Context, ErrorKind, Result, bail};
use voxroam_core::geometry::Time;

/// Two wait for a partner, and the rest ride out a busy moment.
pub(super) const BUFFERS: u32 = 6;
const CAPTURE: u32 = v4l::buffer::Type::VideoCapture as u32;
const MAPPED: u32 = v4l::Memory::Mmap as u32;
const FLAG_ERROR: u32 = 0x40;
const FLAG_MONOTONIC: u32 = 0x2000;
/// Whether auto-exposure may lower the frame rate in the dark.
const EXPOSURE_AUTO_PRIORITY: u32 = 0x009A_0903;
const UVCIOC_CTRL_QUERY: vidioc::_IOC_TYPE = (0xC000_7521 | size_of::<ControlQuery>() << 16) as _;

#[repr(C)]
struct ControlQuery {
    unit: u8,
    selector: u8,
    query: u8,
    size: u16,
    data: *mut u8,
}

/// A filled buffer, ours until it is given back.
#[derive(Debug, PartialEq)]
pub(super) struct FilledBuffer {
    pub index: u32,
    pub length: usize,
    pub time: Time,
    pub sequence: u32,
    pub flagged: bool,
}

pub(super) struct Node {
    /// Before the device, so that they are unmapped before closing it frees them.
    buffers: Vec<Mmap>,
    device: v4l::Device,
    pub layout: Layout,
}

impl Node {
    /// Takes the node and sets its mode, but does not start it.
    pub fn open(mode: &Mode) -> Result<Self> {
        let name = mode.node.display();
        let device = v4l::Device::with_path(&mode.node).context_as(ErrorKind::Device, || &name)?;
        let [width, height] = mode.size.map(|side| side as usize);
        let mut node =
            Self { buffers: Vec::new(), device, layout: Layout { format: mode.format, width, height, stride: 0 } };
        match node.set_mode(mode).and_then(|granted| node.map_buffers().map(|()| granted)) {
            Ok(true) => Ok(node),
            Ok(false) => bail!(Device: "{name} lists {mode} but does not grant it. Try another camera.size"),
            Err(error) if error.kind() == io::ErrorKind::ResourceBusy => {
                bail!(Busy: "{name} is in use by another program")
            }
            Err(error) => bail!(Device: "{name}: {error}"),
        }
    }

    fn set_mode(&mut self, mode: &Mode) -> io::Result<bool> {
        let fourcc = v4l::FourCC::new(mode.format.fourcc());
        // SAFETY: the struct is plain data, for which zeros are valid.
        let mut format = v4l2_format { type_: CAPTURE, ..unsafe { std::mem::zeroed() } };
        format.fmt.pix = v4l::Format::new(mode.size[0], mode.size[1], fourcc).into();
        // SAFETY: S_FMT takes a v4l2_format, and answers a capture request in the union's `pix`.
        let granted = unsafe { self.ioctl(vidioc::VIDIOC_S_FMT, &mut format).map(|()| format.fmt.pix)? };
        let row = self.layout.width * mode.format.bytes_per_pixel().unwrap_or(0);
        self.layout.stride = row.max(granted.bytesperline as usize);
        let interval = v4l::Fraction::new(mode.interval[0], mode.interval[1]);
        self.device.set_params(&v4l::video::capture::Parameters::new(interval))?;
        let mut steady_rate = v4l2_control { id: EXPOSURE_AUTO_PRIORITY, value: 0 };
        // SAFETY: S_CTRL takes a v4l2_control. A camera without this control has nothing to switch off.
        let _ = unsafe { self.ioctl(vidioc::VIDIOC_S_CTRL, &mut steady_rate) };
        Ok([granted.width, granted.height] == mode.size && granted.pixelformat == u32::from(fourcc))
    }

    fn map_buffers(&mut self) -> io::Result<()> {
        // SAFETY: the struct is plain data, for which zeros are valid.
        let mut request =
            v4l2_requestbuffers { count: BUFFERS, type_: CAPTURE, memory: MAPPED, ..unsafe { std::mem::zeroed() } };
        // SAFETY: REQBUFS takes a v4l2_requestbuffers.
        unsafe { self.ioctl(vidioc::VIDIOC_REQBUFS, &mut request)? };
        for index in 0..request.count {
            let buffer = self.buffer_call(vidioc::VIDIOC_QUERYBUF, index)?;
            // SAFETY: for mapped buffers the driver fills in the union's `offset`. It writes to a buffer only
            // while that is queued, and `bytes` reads one only while a `FilledBuffer` shows that it is not.
            self.buffers.push(unsafe {
                MmapOptions::new().offset(buffer.m.offset.into()).len(buffer.length as usize).map(&self.fd())?
            });
        }
        Ok(())
    }

    /// Starts the stream, afresh if it was running. No `FilledBuffer` of this node may be held.
    pub fn start(&self) -> io::Result<()> {
        // SAFETY: STREAMOFF takes the buffer type as an int.
        unsafe { self.ioctl(vidioc::VIDIOC_STREAMOFF, &mut { CAPTURE })? };
        for index in 0..self.buffers.len() {
            self.buffer_call(vidioc::VIDIOC_QBUF, index as u32)?;
        }
        // SAFETY: so does STREAMON.
        unsafe { self.ioctl(vidioc::VIDIOC_STREAMON, &mut { CAPTURE }) }
    }

    /// The oldest filled buffer, without waiting.
    pub fn take(&self) -> io::Result<Option<FilledBuffer>> {
        let buffer = match self.buffer_call(vidioc::VIDIOC_DQBUF, 0) {
            Err(error) if matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted) => {
                return Ok(None);
            }
            other => other?,
        };
        let stamp = Time::from_seconds(buffer.timestamp.tv_sec as f64).plus(buffer.timestamp.tv_usec as f64 * 1e-6);
        Ok(Some(FilledBuffer {
            index: buffer.index,
            length: buffer.bytesused as usize,
            time: if buffer.flags & FLAG_MONOTONIC == 0 { Time::monotonic() } else { stamp },
            sequence: buffer.sequence,
            flagged: buffer.flags & FLAG_ERROR != 0,
        }))
    }

    pub fn bytes(&self, shot: &FilledBuffer) -> &[u8] {
        self.buffers.get(shot.index as usize).and_then(|buffer| buffer.get(..shot.length)).unwrap_or_default()
    }

    pub fn give_back(&self, shot: FilledBuffer) -> io::Result<()> {
        self.buffer_call(vidioc::VIDIOC_QBUF, shot.index).map(drop)
    }

    pub fn fd(&self) -> BorrowedFd<'_> {
        // SAFETY: the device keeps the descriptor open for as long as `self` is borrowed.
        unsafe { BorrowedFd::borrow_raw(self.device.handle().fd()) }
    }

    /// QUERYBUF, QBUF or DQBUF.
    fn buffer_call(&self, request: vidioc::_IOC_TYPE, index: u32) -> io::Result<v4l2_buffer> {
        // SAFETY: the struct is plain data, for which zeros are valid, and all three requests take it.
        unsafe {
            let mut buffer = v4l2_buffer { index, type_: CAPTURE, memory: MAPPED, ..std::mem::zeroed() };
            self.ioctl(request, &mut buffer).map(|()| buffer)
        }
    }

    /// # Safety
    /// `T` must be the type that `request` takes.
    unsafe fn ioctl<T>(&self, request: vidioc::_IOC_TYPE, argument: &mut T) -> io::Result<()> {
        // SAFETY: the descriptor is open, and the caller vouches for the argument.
        unsafe { v4l::v4l2::ioctl(self.device.handle().fd(), request, std::ptr::from_mut(argument).cast()) }
    }
}

impl ExtensionUnit for Node {
    fn query(&self, unit: u8, selector: u8, query: u8, data: &mut [u8]) -> io::Result<()> {
        let mut call = ControlQuery { unit, selector, query, size: data.len() as u16, data: data.as_mut_ptr() };
        // SAFETY: the request takes this struct, and the driver touches no more than `size` bytes of `data`.
        unsafe { self.ioctl(UVCIOC_CTRL_QUERY, &mut call) }
    }
}
