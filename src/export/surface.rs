//! The surface as a PLY or GLB mesh, or a PLY cloud. Any number of files are written in one pass over the volume.

use super::Selection;
use super::extent::Extent;
use super::glb;
use super::output::{Output, Spool};
use glam::DVec3;
use std::path::Path;
use voxroam_core::error::{Result, bail};
use voxroam_ground::Level;
use voxroam_volume::mesher::Vertex;
use voxroam_volume::rebuild::Rebuild;

/// Metres from the origin, beyond which single precision is coarser than a millimetre.
const SINGLE_PRECISION_REACH: f64 = 8192.0;
/// In voxels. Discs this large on a lattice of vertices leave no gaps.
const DISC_RADIUS: f32 = std::f32::consts::FRAC_1_SQRT_2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    PlyMesh,
    Glb,
    PlyCloud,
}

impl Format {
    /// The mesh format that a file's name asks for.
    pub fn of_mesh(path: &Path) -> Result<Self> {
        match path.extension().map(|extension| extension.to_ascii_lowercase()) {
            Some(extension) if extension == "glb" => Ok(Self::Glb),
            Some(extension) if extension != "ply" => {
                bail!("{}: a mesh is written as PLY or GLB. End the name in .ply or .glb", path.display())
            }
            _ => Ok(Self::PlyMesh),
        }
    }

    pub fn of_cloud(path: &Path) -> Result<Self> {
        if Self::of_mesh(path) != Ok(Self::PlyMesh) {
            bail!("{}: a cloud is written as PLY. End the name in .ply", path.display());
        }
        Ok(Self::PlyCloud)
    }
}

struct Writer {
    format: Format,
    output: Output,
    vertices: Spool,
    triangles: Spool,
}

pub fn write(selection: &Selection, volume: &Rebuild, voxel: f32, files: &[(Format, &Path)]) -> Result<Extent> {
    let open = |&(format, path): &(Format, &Path)| {
        let output = Output::create(path)?;
        Ok(Writer { format, vertices: output.spool()?, triangles: output.spool()?, output })
    };
    let mut writers = files.iter().map(open).collect::<Result<Vec<_>>>()?;
    // Poses given in UTM coordinates, say. PLY then has doubles, and GLB an offset.
    let far = volume.cameras().find(|camera| camera.abs().max_element() > SINGLE_PRECISION_REACH).map(DVec3::round);
    let (mut extent, mut bytes) = (Extent::EMPTY, Vec::new());
    volume.mesh(voxel, |vertices, triangles| {
        extent.grow(vertices, triangles.len());
        writers.iter_mut().try_for_each(|writer| {
            bytes.clear();
            vertices.iter().for_each(|vertex| encode_vertex(writer.format, vertex, voxel, far, &mut bytes));
            writer.vertices.put(&bytes)?;
            bytes.clear();
            for triangle in triangles.iter().filter(|_| writer.format != Format::PlyCloud) {
                if writer.format == Format::PlyMesh {
                    // The length of the list of corners.
                    bytes.push(3);
                }
                bytes.extend_from_slice(triangle.map(u32::to_le_bytes).as_flattened());
            }
            writer.triangles.put(&bytes)
        })
    })?;
    if extent.triangles == 0 {
        bail!("the map has no surface at {voxel} m voxels. `voxroam info` shows what it holds");
    }
    for Writer { format, mut output, vertices, triangles } in writers {
        output.put(&match format {
            Format::Glb => glb::header(&extent, far.unwrap_or_default(), Level::of(&selection.views)?.rotation)?,
            _ => ply_header(format, &extent, far.is_some()).into_bytes(),
        })?;
        output.put_spool(vertices)?;
        output.put_spool(triangles)?;
        output.commit()?;
    }
    Ok(extent)
}

fn encode_vertex(format: Format, vertex: &Vertex, voxel: f32, far: Option<DVec3>, out: &mut Vec<u8>) {
    if format == Format::Glb {
        return glb::encode_vertex(vertex, far.unwrap_or_default(), out);
    }
    match far {
        Some(_) => out.extend_from_slice(vertex.position.to_array().map(f64::to_le_bytes).as_flattened()),
        None => out.extend_from_slice(vertex.position.as_vec3().to_array().map(f32::to_le_bytes).as_flattened()),
    }
    out.extend(vertex.colour);
    if format == Format::PlyCloud {
        out.extend_from_slice(
            vertex.normal.extend(DISC_RADIUS * voxel).to_array().map(f32::to_le_bytes).as_flattened(),
        );
    }
}

fn ply_header(format: Format, extent: &Extent, double: bool) -> String {
    let properties = |kind: &str, names: &[&str]| -> String {
        names.iter().map(|name| format!("property {kind} {name}\n")).collect()
    };
    let position = properties(if double { "double" } else { "float" }, &["x", "y", "z"]);
    let colour = properties("uchar", &["red", "green", "blue"]);
    let rest = match format {
        Format::PlyCloud => properties("float", &["nx", "ny", "nz", "radius"]),
        _ => format!("element face {}\nproperty list uchar uint vertex_indices\n", extent.triangles),
    };
    let start = "ply\nformat binary_little_endian 1.0\ncomment voxroam, metres";
    format!("{start}\nelement vertex {}\n{position}{colour}{rest}end_header\n", extent.vertices)
}
