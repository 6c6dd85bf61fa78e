//! An open V4L2 node, and its controls.

use super::firmware::ExtensionUnit;
use std::io;
use std::ops::RangeInclusive;
use std::os::fd::BorrowedFd;
use std::path::Path;
use v4l::v4l_sys::{v4l2_control, v4l2_queryctrl};
use v4l::v4l2::vidioc;

/// The vendors' extension unit.
const UNIT: u8 = 3;
const UVCIOC_CTRL_QUERY: vidioc::_IOC_TYPE = (0xC000_7521 | size_of::<ControlQuery>() << 16) as _;

#[derive(Clone, Copy)]
pub(super) enum Control {
    Gain = 0x0098_0913,
    ExposureMode = 0x009A_0901,
    Exposure = 0x009A_0902,
    /// Whether automatic exposure may lower the frame rate in the dark.
    VariableRate = 0x009A_0903,
}

/// Values of [`Control::ExposureMode`]. A camera without an iris calls its automatic mode aperture priority.
pub(super) const MANUAL: i32 = 1;
pub(super) const AUTOMATIC: i32 = 3;

#[repr(C)]
struct ControlQuery {
    unit: u8,
    selector: u8,
    query: u8,
    size: u16,
    data: *mut u8,
}

pub(super) struct Device(pub v4l::Device);

impl Device {
    pub fn open(node: &Path) -> io::Result<Self> {
        v4l::Device::with_path(node).map(Self)
    }

    pub fn get(&self, control: Control) -> io::Result<i32> {
        let mut call = v4l2_control { id: control as u32, value: 0 };
        // SAFETY: G_CTRL takes a v4l2_control.
        unsafe { self.ioctl(vidioc::VIDIOC_G_CTRL, &mut call).map(|()| call.value) }
    }

    /// Returns the value that was granted.
    pub fn set(&self, control: Control, value: i32) -> io::Result<i32> {
        let mut call = v4l2_control { id: control as u32, value };
        // SAFETY: S_CTRL takes a v4l2_control.
        unsafe { self.ioctl(vidioc::VIDIOC_S_CTRL, &mut call).map(|()| call.value) }
    }

    pub fn range(&self, control: Control) -> io::Result<RangeInclusive<i32>> {
        // SAFETY: the struct is plain data, for which zeros are valid, and QUERYCTRL takes it.
        unsafe {
            let mut call = v4l2_queryctrl { id: control as u32, ..std::mem::zeroed() };
            self.ioctl(vidioc::VIDIOC_QUERYCTRL, &mut call).map(|()| call.minimum..=call.maximum)
        }
    }

    pub fn fd(&self) -> BorrowedFd<'_> {
        // SAFETY: the device keeps the descriptor open for as long as `self` is borrowed.
        unsafe { BorrowedFd::borrow_raw(self.0.handle().fd()) }
    }

    /// # Safety
    /// `T` must be the type that `request` takes.
    pub unsafe fn ioctl<T>(&self, request: vidioc::_IOC_TYPE, argument: &mut T) -> io::Result<()> {
        // SAFETY: the descriptor is open, and the caller vouches for the argument.
        unsafe { v4l::v4l2::ioctl(self.0.handle().fd(), request, std::ptr::from_mut(argument).cast()) }
    }
}

impl ExtensionUnit for Device {
    fn query(&self, selector: u8, query: u8, data: &mut [u8]) -> io::Result<()> {
        let mut call = ControlQuery { unit: UNIT, selector, query, size: data.len() as u16, data: data.as_mut_ptr() };
        // SAFETY: the request takes this struct, and the driver touches no more than `size` bytes of `data`.
        unsafe { self.ioctl(UVCIOC_CTRL_QUERY, &mut call) }
    }
}
