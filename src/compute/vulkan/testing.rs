//! Runs tests, of this crate and of others, on a device under the validation layers.

use super::device::Options;
use super::instance::{Instance, ValidationMessages};
use super::{Device, KernelSet};
use crate::Compute;

/// Runs a test on a device, and fails it if the validation layers say anything, up to the device's destruction.
/// With `loss`, that submission reports the device lost; without, none may.
pub fn with_device(loss: Option<u64>, test: impl FnOnce(&Compute)) {
    with(KernelSet::Everything, false, loss, test);
}

pub(super) fn with(kernel_set: KernelSet, is_plain: bool, loss: Option<u64>, test: impl FnOnce(&Compute)) {
    let complaints = ValidationMessages::default();
    let options = Options { accepts_software: true, complaints: Some(complaints.clone()), is_plain };
    if let Err(cause) = Instance::new(options.complaints.clone()).and_then(|instance| instance.choose(true)) {
        assert!(std::env::var("CI").as_deref() != Ok("true"), "{cause}");
        let notice = format!("SKIPPED a Vulkan test: {cause}. tools/test installs a driver and the layers\n");
        return std::io::Write::write_all(&mut std::io::stderr(), notice.as_bytes()).unwrap();
    }
    let device = Device::open_with(kernel_set, options).unwrap_or_else(|cause| panic!("{cause}: {complaints:#?}"));
    loss.into_iter().for_each(|submission| device.lose_at(submission));
    let compute = Compute(Some(device));
    let before = compute.usage().dispatches;
    test(&compute);
    assert!(compute.usage().dispatches > before);
    assert_eq!(compute.name(), if loss.is_some() { "vulkan, then cpu" } else { "vulkan" });
    drop(compute);
    assert_eq!(*complaints.lock().unwrap(), [""; 0]);
}
