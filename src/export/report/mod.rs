//! One offline HTML page: the mesh to orbit, the path, loops, a floor plan, and plots of the run.
//!
//! Everything is thinned to a fixed size, so the page stays light for any map. It is all in the level frame.

mod timeline;

use super::grid::{DEFAULT_BAND, DEFAULT_CELL, Plan};
use super::output::Output;
use super::{Selection, trajectory};
use glam::DVec3;
use serde_json::{Value, json};
use std::collections::BTreeMap;
use std::path::Path;
use voxroam_core::error::Result;
use voxroam_core::geometry::Time;
use voxroam_core::model::{KeyframeId, Placement, Record};
use voxroam_ground::Level;
use voxroam_store::MapReader;
use voxroam_volume::position;
use voxroam_volume::rebuild::Rebuild;

/// About 7 MB of page, and a load that a laptop's graphics turn smoothly.
const VERTICES: f32 = 300_000.0;
/// Metres. A mesh at this voxel is quick to make, and gives the surface's area.
const TRIAL_VOXEL: f32 = 0.125;
/// About the most that is drawn of each: more would not show on a screen.
const PATH_POINTS: u64 = 6000;
const LOOPS: usize = 2000;
const PLOT_POINTS: usize = 800;
const PLAN_PIXELS: f64 = 1200.0;

/// The page takes its title from the map's `folder`.
pub fn write(selection: &Selection, volume: &Rebuild, voxel: f32, folder: &Path, path: &Path) -> Result<()> {
    let folder = folder.canonicalize().unwrap_or_else(|_| folder.to_owned());
    let mut output = Output::create(path)?;
    let (map, storeys) = (selection.map, selection.storeys()?);
    let level = storeys.level;
    let [low, high] = volume.bounds(&level.level_from_map())?;
    // Thumbnails give the bounds, and leave out a little at the edges.
    let frame = Frame { level, low: low - 0.5, size: high - low + 1.0 };
    let mut trial = 0;
    volume.mesh(TRIAL_VOXEL, |vertices, _| {
        trial += vertices.len();
        Ok(())
    })?;
    let voxel = voxel.max(TRIAL_VOXEL * (trial as f32 / VERTICES).sqrt()).min(4.0 * TRIAL_VOXEL);

    output.put(include_bytes!("page.html"))?;
    output.put(b"<script id=\"mesh\" type=\"text/plain\">")?;
    let (vertices, triangles) = put_mesh(volume, voxel, &frame, &mut output)?;
    let state = map.state();
    let (path, length) = path_of(selection, &frame)?;
    let data = json!({
        "title": folder.file_name().unwrap_or_default().to_string_lossy(),
        "backend": state.sessions.last().map(|run| &run.session.backend),
        "keyframes": state.keyframes.len(),
        "frames": state.frames,
        "parts": state.parts().len(),
        "storeys": storeys.list.len(),
        "storey": selection.storey,
        "logBytes": map.archive().log_bytes(),
        "accepted": state.count_loops(true),
        "rejected": state.count_loops(false),
        "length": length,
        "area": trial as f32 * TRIAL_VOXEL * TRIAL_VOXEL,
        "mesh": {"voxel": voxel, "vertices": vertices, "triangles": triangles, "size": frame.size.to_array()},
        "path": path,
        "loops": loops_of(selection, &frame),
        "plan": plan_of(volume, selection.floor()?, &frame)?,
        "plots": plots_of(map)?,
        "timeline": timeline::of(map)?,
    });
    // Inside a JSON string this escape means the same, and can open no tag or comment.
    let data = data.to_string().replace('<', "\\u003c");
    let (viewer, figures) = (include_str!("viewer.js"), include_str!("figures.js"));
    output.put(format!("</script>\n<script id=\"data\" type=\"application/json\">{data}</script>\n").as_bytes())?;
    output.put(format!("<script>\n{figures}\n{viewer}</script>\n</html>\n").as_bytes())?;
    output.commit()
}

/// The page's coordinates: metres from a corner of a level box round the map.
struct Frame {
    level: Level,
    low: DVec3,
    size: DVec3,
}

impl Frame {
    fn local(&self, point: DVec3) -> DVec3 {
        self.level.rotation * point - self.low
    }

    fn rounded(&self, point: DVec3) -> [f64; 3] {
        self.local(point).to_array().map(|metres| round(metres, 1e3))
    }
}

fn round(value: f64, per_unit: f64) -> f64 {
    (value * per_unit).round() / per_unit
}

/// Base64 of pieces, each: counts of vertices and triangles; three shorts and three bytes for each vertex; then
/// for each corner, how many vertices back it lies. Counts and corners are varints.
fn put_mesh(volume: &Rebuild, voxel: f32, frame: &Frame, output: &mut Output) -> Result<(usize, usize)> {
    fn varint(mut value: usize, out: &mut Vec<u8>) {
        while value >= 128 {
            out.push(value as u8 | 128);
            value >>= 7;
        }
        out.push(value as u8);
    }
    let (mut bytes, mut totals) = (Vec::new(), (0, 0));
    volume.mesh(voxel, |vertices, triangles| {
        if triangles.is_empty() {
            return Ok(());
        }
        totals = (totals.0 + vertices.len(), totals.1 + triangles.len());
        [vertices.len(), triangles.len()].into_iter().for_each(|count| varint(count, &mut bytes));
        for vertex in vertices {
            let shorts = (frame.local(vertex.position) / frame.size * 65535.0).round().as_u16vec3();
            bytes.extend(shorts.to_array().into_iter().flat_map(u16::to_le_bytes).chain(vertex.colour));
        }
        triangles.as_flattened().iter().for_each(|&corner| varint(totals.0 - corner as usize, &mut bytes));
        output.put(&base64(bytes.drain(..bytes.len() / 3 * 3).as_slice()))
    })?;
    bytes.resize(3, 0);
    output.put(&base64(&bytes)).map(|()| totals)
}

/// Of whole groups of three bytes.
fn base64(bytes: &[u8]) -> Vec<u8> {
    const DIGITS: &[u8; 64] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";
    let groups = bytes.as_chunks().0.iter().map(|&[a, b, c]| u32::from_be_bytes([0, a, b, c]));
    groups.flat_map(|group| [18, 12, 6, 0].map(|shift| DIGITS[(group >> shift & 63) as usize])).collect()
}

/// Points `[x, y, z, state, joined to the one before]`, and the metres travelled.
fn path_of(selection: &Selection, frame: &Frame) -> Result<(Vec<Value>, f64)> {
    /// Seconds without a pose that break the line.
    const GAP: f64 = 0.5;
    let (mut points, mut length, every) = (Vec::new(), 0.0, selection.map.state().frames / PATH_POINTS + 1);
    let (mut last, mut since_kept) = (None, 0);
    trajectory::visit_part(selection.map, selection.part, |time, state, pose| {
        if !selection.holds(pose) {
            last = None;
            return Ok(());
        }
        let before = last.replace((time, state, position(pose))).filter(|(t, ..)| (0.0..GAP).contains(&time.since(*t)));
        length += before.map_or(0.0, |(.., place)| place.distance(position(pose)));
        since_kept += 1;
        // Changes of state are kept too, unless they flicker without end.
        let changed = before.is_none_or(|(_, earlier, _)| earlier != state) && points.len() < 2 * PATH_POINTS as usize;
        if changed || since_kept >= every {
            let [x, y, z] = frame.rounded(position(pose));
            points.push(json!([x, y, z, state, before.is_some()]));
            since_kept = 0;
        }
        Ok(())
    })?;
    Ok((points, length))
}

fn loops_of(selection: &Selection, frame: &Frame) -> Vec<Value> {
    let state = selection.map.state();
    let is_shown = |p: &Placement| Some(p.part) == selection.part && selection.holds(&p.part_from_camera);
    let place = |id| state.placement(id).filter(is_shown).map(|p| frame.rounded(position(&p.part_from_camera)));
    let of_verdict = |verdict: bool| {
        let loops = state.loops.iter().filter(move |(_, accepted)| **accepted == verdict);
        let every = loops.clone().count() / LOOPS + 1;
        loops.step_by(every).filter_map(move |(&(old, new), _)| Some(json!([place(old)?, place(new)?, verdict])))
    };
    of_verdict(true).chain(of_verdict(false)).collect()
}

/// Rows from the top, as runs of a grey and a length. Null if no floor was seen.
fn plan_of(volume: &Rebuild, floor: Option<f64>, frame: &Frame) -> Result<Value> {
    let Some(floor) = floor else { return Ok(Value::Null) };
    let cell = ((frame.size.truncate().max_element() / PLAN_PIXELS) as f32).clamp(DEFAULT_CELL, 1.0);
    let (plan, mut runs) = (Plan::new(volume, frame.level, floor, DEFAULT_BAND, cell)?, Vec::new());
    plan.rows(volume, &mut |row| {
        runs.extend(row.chunk_by(|a, b| a == b).flat_map(|run| [usize::from(run[0]), run.len()]));
        Ok(())
    })?;
    let origin = (plan.sheet.origin() - frame.low.truncate()).to_array();
    Ok(json!({"cell": cell, "origin": origin, "size": plan.sheet.size.to_array(), "band": DEFAULT_BAND, "runs": runs}))
}

/// Rows of seconds and values, for the process's vitals and for the IMU's biases.
fn plots_of(map: &MapReader) -> Result<Value> {
    let (mut vitals, mut biases) = (Vec::new(), BTreeMap::<KeyframeId, [f64; 6]>::new());
    for record in map.records() {
        match record? {
            Record::Vitals(v) => vitals.push((v.time, [v.tracking_ms, v.graph_ms, v.resident_mb].map(f64::from))),
            Record::Motions(motions) => {
                biases.extend(motions.iter().map(|(id, motion)| (*id, <[f64; 6]>::from(motion.bias))))
            }
            _ => {}
        }
    }
    let biases: Vec<_> =
        biases.iter().filter_map(|(id, bias)| Some((map.state().keyframes.get(id)?.time, *bias))).collect();
    Ok(json!({"vitals": series(&vitals), "biases": series(&biases)}))
}

/// Thins samples, keeping the most extreme of each run, and lays sessions end to end on one axis of seconds.
fn series<const N: usize>(samples: &[(Time, [f64; N])]) -> Vec<Vec<f64>> {
    /// Seconds. A longer step is another session's clock.
    const LONGEST_STEP: f64 = 3600.0;
    let (mut seconds, mut last) = (0.0, samples.first().map(|first| first.0).unwrap_or_default());
    let row = |run: &[(Time, [f64; N])]| {
        let step = run[0].0.since(std::mem::replace(&mut last, run[0].0));
        seconds += if (0.0..LONGEST_STEP).contains(&step) { step } else { 0.0 };
        let extreme =
            |i: usize| run.iter().map(|s| s.1[i]).fold(0.0, |a: f64, b| if b.abs() > a.abs() { b } else { a });
        [round(seconds, 1e2)].into_iter().chain((0..N).map(|i| round(extreme(i), 1e5))).collect()
    };
    samples.chunks(samples.len() / PLOT_POINTS + 1).map(row).collect()
}
