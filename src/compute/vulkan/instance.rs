//! Loads Vulkan at run time, and picks a device.

use ash::{ext::debug_utils, vk};
use std::ffi::{CStr, c_void};
use std::sync::{Arc, Mutex, PoisonError};
use voxroam_core::error::{Context, Error, ErrorKind, Result};

/// What the validation layers have said.
pub(super) type ValidationMessages = Arc<Mutex<Vec<String>>>;

pub(super) struct Instance {
    pub raw: ash::Instance,
    messenger: Option<(debug_utils::Instance, vk::DebugUtilsMessengerEXT)>,
    /// The messenger points at it.
    complaints: Option<ValidationMessages>,
    /// Keeps the library loaded.
    entry: ash::Entry,
}

/// A device that can run the kernels.
pub(super) struct Adapter {
    pub raw: vk::PhysicalDevice,
    pub name: String,
    pub properties: vk::PhysicalDeviceProperties,
    pub family: u32,
    /// Of the family's timestamps. Zero if it has none.
    pub timestamp_bits: u32,
}

impl Adapter {
    pub(super) fn description(&self) -> String {
        let vk::PhysicalDeviceProperties { device_type, api_version, .. } = self.properties;
        let kind = match device_type {
            vk::PhysicalDeviceType::INTEGRATED_GPU => "integrated GPU",
            vk::PhysicalDeviceType::DISCRETE_GPU => "discrete GPU",
            vk::PhysicalDeviceType::CPU => "software",
            _ => "virtual or unknown device",
        };
        let (major, minor) = (vk::api_version_major(api_version), vk::api_version_minor(api_version));
        format!("{}: {kind}, Vulkan {major}.{minor}", self.name)
    }
}

impl Instance {
    /// With `complaints`, the validation layers are on and report there.
    pub(super) fn new(complaints: Option<ValidationMessages>) -> Result<Self> {
        // SAFETY: loading the system's Vulkan library runs its initialisers, which is how it is meant to be used.
        let entry = unsafe { ash::Entry::load() }.map_err(|cause| {
            Error::of(ErrorKind::Device, format!("there is no Vulkan loader ({cause}). Install libvulkan1"))
        })?;
        let application = vk::ApplicationInfo::default().application_name(c"voxroam").api_version(vk::API_VERSION_1_1);
        let layers = [c"VK_LAYER_KHRONOS_validation".as_ptr()];
        let extensions = [debug_utils::NAME.as_ptr(), ash::ext::validation_features::NAME.as_ptr()];
        let checks = [vk::ValidationFeatureEnableEXT::SYNCHRONIZATION_VALIDATION];
        let mut features = vk::ValidationFeaturesEXT::default().enabled_validation_features(&checks);
        let mut info = vk::InstanceCreateInfo::default().application_info(&application);
        if complaints.is_some() {
            info = info.enabled_layer_names(&layers).enabled_extension_names(&extensions).push_next(&mut features);
        }
        // SAFETY: `info` only points at locals that outlive the call.
        let raw = unsafe { entry.create_instance(&info, None) }.map_err(|cause| {
            Error::of(
                ErrorKind::Device,
                match cause {
                    vk::Result::ERROR_INCOMPATIBLE_DRIVER => "there is no Vulkan 1.1 driver. Install the GPU's".into(),
                    vk::Result::ERROR_LAYER_NOT_PRESENT => "a Vulkan layer that was asked for is not installed".into(),
                    _ => format!("Vulkan does not start: {cause}"),
                },
            )
        })?;
        let mut instance = Self { raw, messenger: None, complaints, entry };
        instance.listen()?;
        Ok(instance)
    }

    fn listen(&mut self) -> Result<()> {
        use vk::{DebugUtilsMessageSeverityFlagsEXT as Severity, DebugUtilsMessageTypeFlagsEXT as Kind};
        let Some(complaints) = &self.complaints else { return Ok(()) };
        let info = vk::DebugUtilsMessengerCreateInfoEXT::default()
            .message_severity(Severity::WARNING | Severity::ERROR)
            .message_type(Kind::GENERAL | Kind::VALIDATION | Kind::PERFORMANCE)
            .pfn_user_callback(Some(note))
            .user_data(Arc::as_ptr(complaints).cast_mut().cast());
        let utilities = debug_utils::Instance::new(&self.entry, &self.raw);
        // SAFETY: the extension is enabled, and `self.complaints` outlives the messenger.
        let messenger = unsafe { utilities.create_debug_utils_messenger(&info, None) };
        self.messenger =
            Some((utilities, messenger.context_as(ErrorKind::Device, || "listening to the validation layers")?));
        Ok(())
    }

    /// An integrated GPU if there is one, since it shares the CPU's memory; a software device last, if at all.
    pub(super) fn choose(&self, accepts_software: bool) -> Result<Adapter> {
        use vk::PhysicalDeviceType as Type;
        // SAFETY: the instance is alive.
        let devices = unsafe { self.raw.enumerate_physical_devices() }
            .context_as(ErrorKind::Device, || "listing the Vulkan devices")?;
        let (mut usable, mut refusals) = (Vec::new(), Vec::new());
        for raw in devices {
            // SAFETY: `raw` is one of this instance's devices.
            let (properties, families) = unsafe {
                (
                    self.raw.get_physical_device_properties(raw),
                    self.raw.get_physical_device_queue_family_properties(raw),
                )
            };
            let name = properties.device_name_as_c_str().unwrap_or_default().to_string_lossy().into_owned();
            match families.iter().zip(0..).find(|(family, _)| family.queue_flags.contains(vk::QueueFlags::COMPUTE)) {
                None => refusals.push(format!("{name} cannot compute")),
                _ if properties.api_version < vk::API_VERSION_1_1 => refusals.push(format!("{name} lacks Vulkan 1.1")),
                _ if properties.device_type == Type::CPU && !accepts_software => {
                    refusals.push(format!("{name} is software"));
                }
                Some((queues, family)) => {
                    usable.push(Adapter { raw, name, properties, family, timestamp_bits: queues.timestamp_valid_bits });
                }
            }
        }
        let ranks = [Type::INTEGRATED_GPU, Type::DISCRETE_GPU, Type::VIRTUAL_GPU, Type::OTHER, Type::CPU];
        let rank = |adapter: &Adapter| ranks.iter().take_while(|kind| **kind != adapter.properties.device_type).count();
        usable.into_iter().min_by_key(rank).ok_or_else(|| {
            let found = if refusals.is_empty() { "it lists no device".into() } else { refusals.join("; ") };
            Error::of(ErrorKind::Device, format!(
                "Vulkan finds no GPU: {found}. Is its driver installed, and is this user in the groups video and render?"
            ))
        })
    }
}

impl Drop for Instance {
    fn drop(&mut self) {
        // SAFETY: the device made from this instance owns it, and has been destroyed.
        unsafe {
            if let Some((utilities, messenger)) = &self.messenger {
                utilities.destroy_debug_utils_messenger(*messenger, None);
            }
            self.raw.destroy_instance(None);
        }
    }
}

unsafe extern "system" fn note(
    _: vk::DebugUtilsMessageSeverityFlagsEXT,
    _: vk::DebugUtilsMessageTypeFlagsEXT,
    data: *const vk::DebugUtilsMessengerCallbackDataEXT<'_>,
    complaints: *mut c_void,
) -> vk::Bool32 {
    // SAFETY: Vulkan passes valid data, and the pointer that `listen` gave it.
    let (message, complaints) = unsafe { ((*data).message_as_c_str(), &*complaints.cast::<Mutex<Vec<String>>>()) };
    let message = message.map(CStr::to_string_lossy).unwrap_or_default();
    complaints.lock().unwrap_or_else(PoisonError::into_inner).push(message.into_owned());
    vk::FALSE
}
