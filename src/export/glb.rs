//! The framing of a mesh as binary glTF 2.0. Vertices stay in the map's frame; the node stands them upright.

use super::extent::Extent;
use glam::{DQuat, DVec3};
use serde_json::json;
use std::sync::LazyLock;
use voxroam_core::error::{Result, bail};
use voxroam_volume::mesher::Vertex;

/// Three floats of position, and four shorts of colour.
const VERTEX_BYTES: u64 = 20;
const UNSIGNED_SHORT: u32 = 5123;
const UNSIGNED_INT: u32 = 5125;
const FLOAT: u32 = 5126;
const ARRAY_BUFFER: u32 = 34962;
const ELEMENT_ARRAY_BUFFER: u32 = 34963;

/// glTF's vertex colours are linear light, for which eight bits are too few.
static LINEAR: LazyLock<[u16; 256]> = LazyLock::new(|| {
    std::array::from_fn(|srgb| {
        let value = srgb as f64 / 255.0;
        let linear = if value <= 0.04045 { value / 12.92 } else { ((value + 0.055) / 1.055).powf(2.4) };
        (linear * 65535.0).round() as u16
    })
});

pub(crate) fn encode_vertex(vertex: &Vertex, origin: DVec3, out: &mut Vec<u8>) {
    let [red, green, blue] = vertex.colour.map(|srgb| LINEAR[usize::from(srgb)]);
    out.extend_from_slice((vertex.position - origin).as_vec3().to_array().map(f32::to_le_bytes).as_flattened());
    out.extend_from_slice([red, green, blue, u16::MAX].map(u16::to_le_bytes).as_flattened());
}

/// Everything before the vertices, which are followed by the triangles. `level_from_map` turns up to z.
pub(crate) fn header(extent: &Extent, origin: DVec3, level_from_map: DQuat) -> Result<Vec<u8>> {
    let (vertex_bytes, index_bytes) = (extent.vertices * VERTEX_BYTES, extent.triangles * 12);
    let y_up_from_map = DQuat::from_rotation_x(-std::f64::consts::FRAC_PI_2) * level_from_map;
    let [min, max] = [extent.low, extent.high].map(|corner| (corner - origin).as_vec3().to_array());
    let count = extent.vertices;
    let scene = json!({
        "asset": {"version": "2.0", "generator": "voxroam"},
        "extensionsUsed": ["KHR_materials_unlit"],
        "scene": 0,
        "scenes": [{"nodes": [0]}],
        "nodes": [{"mesh": 0, "rotation": y_up_from_map.to_array(), "translation": (y_up_from_map * origin).to_array()}],
        "meshes": [{"primitives": [{"attributes": {"POSITION": 0, "COLOR_0": 1}, "indices": 2, "material": 0}]}],
        "materials": [{"pbrMetallicRoughness": {"metallicFactor": 0}, "extensions": {"KHR_materials_unlit": {}}}],
        "accessors": [
            {"bufferView": 0, "componentType": FLOAT, "type": "VEC3", "count": count, "min": min, "max": max},
            {"bufferView": 0, "byteOffset": 12, "componentType": UNSIGNED_SHORT, "normalized": true, "type": "VEC4",
             "count": count},
            {"bufferView": 1, "componentType": UNSIGNED_INT, "type": "SCALAR", "count": 3 * extent.triangles},
        ],
        "bufferViews": [
            {"buffer": 0, "byteLength": vertex_bytes, "byteStride": VERTEX_BYTES, "target": ARRAY_BUFFER},
            {"buffer": 0, "byteOffset": vertex_bytes, "byteLength": index_bytes, "target": ELEMENT_ARRAY_BUFFER},
        ],
        "buffers": [{"byteLength": vertex_bytes + index_bytes}],
    });
    let mut text = scene.to_string().into_bytes();
    text.resize(text.len().next_multiple_of(4), b' ');
    let Ok(total) = u32::try_from(28 + text.len() as u64 + vertex_bytes + index_bytes) else {
        bail!("the mesh is larger than the 4 GiB that GLB allows. Export it as PLY, or with a larger --voxel");
    };
    let word = |value: u64| (value as u32).to_le_bytes();
    let start = [*b"glTF", word(2), word(total.into()), word(text.len() as u64), *b"JSON"];
    Ok([start.as_flattened(), &text, &word(vertex_bytes + index_bytes), b"BIN\0"].concat())
}
