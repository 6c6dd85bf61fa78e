//! Compiles the WGSL shaders to SPIR-V for Vulkan 1.1, so that building needs no shader tools.

use naga::back::spv;
use naga::valid::{Capabilities, ValidationFlags, Validator};
use std::error::Error;
use std::path::PathBuf;

/// WGSL has no includes: a module is its files, joined. Each entry point becomes `<its name>.spv`.
const MODULES: [&[&str]; 5] = [
    &["fuse"],
    &["nearest"],
    &["blocks", "reduce", "align"],
    &["stereo"],
    &["blocks", "problem", "linearise", "factorise", "iterate"],
];

fn main() {
    let compiled = MODULES.map(|files| {
        compile(files).unwrap_or_else(|error| panic!("the shader made of {files:?} does not compile:\n{error}"))
    });
    let constant = |name: &String| {
        format!(
            "/// The kernel `{name}`.\npub const {}: (&str, &[u8]) = (\"{name}\", include_bytes!(\"{name}.spv\"));\n",
            name.to_uppercase()
        )
    };
    let constants: String = compiled.iter().flatten().map(constant).collect();
    std::fs::write(out().join("kernels.rs"), constants).expect("the build folder is writable");
}

fn out() -> PathBuf {
    std::env::var_os("OUT_DIR").expect("cargo names the build folder").into()
}

/// Returns the names of the entry points.
fn compile(files: &[&str]) -> Result<Vec<String>, Box<dyn Error>> {
    let mut source = String::new();
    for file in files {
        println!("cargo::rerun-if-changed={file}.wgsl");
        source += &std::fs::read_to_string(format!("{file}.wgsl"))?;
    }
    let module = naga::front::wgsl::parse_str(&source).map_err(|error| error.emit_to_string(&source))?;
    // Push constants are the only capability: no f64, no 64-bit integers, no subgroup operations.
    let info = Validator::new(ValidationFlags::all(), Capabilities::IMMEDIATES)
        .validate(&module)
        .map_err(|error| error.emit_to_string(&source))?;
    let options = spv::Options {
        lang_version: (1, 3),
        flags: spv::WriterFlags::empty(),
        zero_initialize_workgroup_memory: spv::ZeroInitializeWorkgroupMemoryMode::None,
        force_loop_bounding: false,
        use_storage_input_output_16: false,
        ..spv::Options::default()
    };
    for entry in &module.entry_points {
        let pipeline = spv::PipelineOptions { shader_stage: entry.stage, entry_point: entry.name.clone() };
        let words = spv::write_vec(&module, &info, &options, Some(&pipeline))?;
        let bytes: Vec<u8> = words.iter().flat_map(|word| word.to_le_bytes()).collect();
        std::fs::write(out().join(format!("{}.spv", entry.name)), bytes)?;
    }
    Ok(module.entry_points.into_iter().map(|entry| entry.name).collect())
}
