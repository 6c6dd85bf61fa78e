//! One V4L2 node, streaming into mapped buffers: images, or the metadata that goes with them.
//!
//! The buffers are handled here and not by `v4l`'s stream, which cannot lend out two at once or poll two nodes,
//! and panics when a device fails while it is dropped.

use super::device::{Control, Device};
use super::discovery::Mode;
use super::event::Buffer;
use memmap2::{Mmap, MmapOptions};
use std::io;
use std::path::Path;
use v4l::v4l_sys::{v4l2_buffer, v4l2_format, v4l2_requestbuffers};
use v4l::v4l2::vidioc;
use v4l::video::Capture;
use voxroam_core::error::{Context, Result, bail};
use voxroam_core::geometry::Time;

/// Two wait for a partner, and the rest ride out a busy moment.
pub(super) const BUFFERS: u32 = 6;
const VIDEO: u32 = v4l::buffer::Type::VideoCapture as u32;
const METADATA: u32 = v4l::buffer::Type::MetaCapture as u32;
const MAPPED: u32 = v4l::Memory::Mmap as u32;
const FLAG_ERROR: u32 = 0x40;
const FLAG_MONOTONIC: u32 = 0x2000;
/// The metadata format with a RealSense's own blocks. A driver that does not know the camera grants `UVCH` instead.
const D4XX: u32 = u32::from_le_bytes(*b"D4XX");

pub(super) struct Node {
    /// Before the device, so that they are unmapped before closing it frees them.
    buffers: Vec<Mmap>,
    pub device: Device,
    /// The type of its buffers.
    kind: u32,
}

impl Node {
    /// Takes a video node, unless another program streams from it.
    pub fn open(path: &Path) -> Result<Self> {
        let node = Self { buffers: Vec::new(), device: Device::open(path).context(|| path.display())?, kind: VIDEO };
        match node.request_buffers(0) {
            Err(error) if error.kind() == io::ErrorKind::ResourceBusy => {
                bail!(Busy: "{} is in use by another program", path.display())
            }
            _ => Ok(node),
        }
    }

    /// Sets the mode, but does not start it. Returns the bytes from one row to the next.
    pub fn prepare(&mut self, mode: &Mode) -> Result<usize> {
        let name = mode.node.display();
        match self.set_mode(mode).and_then(|stride| self.map_buffers().map(|()| stride)).context(|| &name)? {
            Some(stride) => Ok(stride),
            None => bail!(Device: "{name} lists {mode} but does not grant it. Try another camera.size"),
        }
    }

    /// Takes a metadata node, and tells whether a RealSense's own blocks will be in its buffers.
    pub fn metadata(path: &Path) -> io::Result<(Self, bool)> {
        let mut node = Self { buffers: Vec::new(), device: Device::open(path)?, kind: METADATA };
        // SAFETY: the struct is plain data, for which zeros are valid. S_FMT takes it, and for a metadata request the
        // union starts with the format, both ways.
        let granted = unsafe {
            let mut format = v4l2_format { type_: METADATA, ..std::mem::zeroed() };
            format.fmt.raw_data[..4].copy_from_slice(&D4XX.to_ne_bytes());
            node.device.ioctl(vidioc::VIDIOC_S_FMT, &mut format)?;
            format.fmt.raw_data.starts_with(&D4XX.to_ne_bytes())
        };
        node.map_buffers().map(|()| (node, granted))
    }

    fn set_mode(&mut self, mode: &Mode) -> io::Result<Option<usize>> {
        let fourcc = v4l::FourCC::new(mode.format.fourcc());
        // SAFETY: the struct is plain data, for which zeros are valid.
        let mut format = v4l2_format { type_: VIDEO, ..unsafe { std::mem::zeroed() } };
        format.fmt.pix = v4l::Format::new(mode.size[0], mode.size[1], fourcc).into();
        // SAFETY: S_FMT takes a v4l2_format, and answers a capture request in the union's `pix`.
        let granted = unsafe { self.device.ioctl(vidioc::VIDIOC_S_FMT, &mut format).map(|()| format.fmt.pix)? };
        let interval = v4l::Fraction::new(mode.interval[0], mode.interval[1]);
        self.device.0.set_params(&v4l::video::capture::Parameters::new(interval))?;
        // A camera without this control has nothing to switch off.
        self.device.set(Control::VariableRate, 0).ok();
        let is_granted = [granted.width, granted.height] == mode.size && granted.pixelformat == u32::from(fourcc);
        Ok(is_granted.then_some(granted.bytesperline as usize))
    }

    fn request_buffers(&self, count: u32) -> io::Result<u32> {
        // SAFETY: the struct is plain data, for which zeros are valid, and REQBUFS takes it.
        unsafe {
            let mut request = v4l2_requestbuffers { count, type_: self.kind, memory: MAPPED, ..std::mem::zeroed() };
            self.device.ioctl(vidioc::VIDIOC_REQBUFS, &mut request).map(|()| request.count)
        }
    }

    fn map_buffers(&mut self) -> io::Result<()> {
        for index in 0..self.request_buffers(BUFFERS)? {
            let buffer = self.buffer_call(vidioc::VIDIOC_QUERYBUF, index)?;
            // SAFETY: for mapped buffers the driver fills in the union's `offset`. It writes to a buffer only
            // while that is queued, and `bytes` reads one only while a `Buffer` shows that it is not.
            self.buffers.push(unsafe {
                MmapOptions::new().offset(buffer.m.offset.into()).len(buffer.length as usize).map(&self.device.fd())?
            });
        }
        Ok(())
    }

    /// Starts the stream, afresh if it was running. No `Buffer` of this node may be held.
    pub fn start(&self) -> io::Result<()> {
        // SAFETY: STREAMOFF takes the buffer type as an int.
        unsafe { self.device.ioctl(vidioc::VIDIOC_STREAMOFF, &mut { self.kind })? };
        for index in 0..self.buffers.len() {
            self.buffer_call(vidioc::VIDIOC_QBUF, index as u32)?;
        }
        // SAFETY: so does STREAMON.
        unsafe { self.device.ioctl(vidioc::VIDIOC_STREAMON, &mut { self.kind }) }
    }

    /// The oldest filled buffer, without waiting.
    pub fn take(&self) -> io::Result<Option<Buffer>> {
        let buffer = match self.buffer_call(vidioc::VIDIOC_DQBUF, 0) {
            Err(error) if matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted) => {
                return Ok(None);
            }
            other => other?,
        };
        let stamp = Time::from_seconds(buffer.timestamp.tv_sec as f64).plus(buffer.timestamp.tv_usec as f64 * 1e-6);
        Ok(Some(Buffer {
            index: buffer.index,
            length: buffer.bytesused as usize,
            time: if buffer.flags & FLAG_MONOTONIC == 0 { Time::monotonic() } else { stamp },
            sequence: buffer.sequence,
            flagged: buffer.flags & FLAG_ERROR != 0,
        }))
    }

    pub fn bytes(&self, buffer: &Buffer) -> &[u8] {
        self.buffers.get(buffer.index as usize).and_then(|bytes| bytes.get(..buffer.length)).unwrap_or_default()
    }

    pub fn give_back(&self, buffer: Buffer) -> io::Result<()> {
        self.buffer_call(vidioc::VIDIOC_QBUF, buffer.index).map(drop)
    }

    /// QUERYBUF, QBUF or DQBUF.
    fn buffer_call(&self, request: vidioc::_IOC_TYPE, index: u32) -> io::Result<v4l2_buffer> {
        // SAFETY: the struct is plain data, for which zeros are valid, and all three requests take it.
        unsafe {
            let mut buffer = v4l2_buffer { index, type_: self.kind, memory: MAPPED, ..std::mem::zeroed() };
            self.device.ioctl(request, &mut buffer).map(|()| buffer)
        }
    }
}
