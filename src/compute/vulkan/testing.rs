//! Runs tests, of this crate and of others, on a device under the validation layers.

use super::Found;
use super::instance::ValidationMessages;
use crate::{Compute, Task, Tasks};

/// Runs a test on a device that has these tasks, and fails it if the validation layers say anything, up to the
/// device's destruction. With `loss`, that submission reports the device lost; without, none may.
pub fn with_device(tasks: &[Task], loss: Option<u64>, test: impl FnOnce(&Compute)) {
    with(tasks, false, loss, test);
}

/// With `is_plain`, the device acts as if none of its memory were coherent.
pub(super) fn with(tasks: &[Task], is_plain: bool, loss: Option<u64>, test: impl FnOnce(&Compute)) {
    with_found(|found| {
        let tasks = Tasks::those(|task| tasks.contains(&task));
        let device = Found { is_plain, ..found }.open(tasks, u64::MAX).unwrap();
        assert_eq!(device.tasks(), tasks, "a self-test failed");
        device.count_anew(loss);
        let compute = Compute(Some(device));
        test(&compute);
        assert!(compute.usage().dispatches > 0);
        assert_eq!(compute.name(), if loss.is_some() { "vulkan, then cpu" } else { "vulkan" });
    });
}

/// The same for a device that is not open yet.
pub(crate) fn with_found(test: impl FnOnce(Found)) {
    let complaints = ValidationMessages::default();
    match Found::watched(true, Some(complaints.clone())) {
        Ok(found) => test(found),
        Err(cause) => {
            assert!(std::env::var("CI").as_deref() != Ok("true"), "{cause}");
            let notice = format!("SKIPPED a Vulkan test: {cause}. tools/test installs a driver and the layers\n");
            std::io::Write::write_all(&mut std::io::stderr(), notice.as_bytes()).unwrap();
        }
    }
    assert_eq!(*complaints.lock().unwrap(), [""; 0]);
}
