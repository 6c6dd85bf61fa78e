//! Describes every Vulkan device in full, for a bug report.

use super::instance::Instance;
use ash::vk;

/// The properties, limits, queues, memory types and extensions of each device, or why there is none.
pub fn survey_devices() -> String {
    let instance = match Instance::new(None) {
        Ok(instance) => instance,
        Err(error) => return format!("{error}\n"),
    };
    let describe = |device: vk::PhysicalDevice| {
        let mut subgroups = vk::PhysicalDeviceSubgroupProperties::default();
        // SAFETY: the device is one of this instance's, which has Vulkan 1.1 and so knows the chained structure.
        let (properties, memory, queues, extensions) = unsafe {
            let mut chain = vk::PhysicalDeviceProperties2::default().push_next(&mut subgroups);
            instance.raw.get_physical_device_properties2(device, &mut chain);
            (
                chain.properties,
                instance.raw.get_physical_device_memory_properties(device),
                instance.raw.get_physical_device_queue_family_properties(device),
                instance.raw.enumerate_device_extension_properties(device).unwrap_or_default(),
            )
        };
        let names =
            extensions.iter().filter_map(|extension| extension.extension_name_as_c_str().ok()).collect::<Vec<_>>();
        format!("{properties:#?}\n{subgroups:#?}\n{memory:#?}\n{queues:#?}\n{names:#?}\n\n")
    };
    // SAFETY: the instance is alive.
    match unsafe { instance.raw.enumerate_physical_devices() } {
        Ok(devices) => format!(
            "Vulkan devices: {}\n\n{}",
            devices.len(),
            devices.iter().copied().map(describe).collect::<String>()
        ),
        Err(error) => format!("listing the Vulkan devices: {error}\n"),
    }
}
