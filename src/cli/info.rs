//! `voxroam info`: what a map holds.

use super::output::print;
use crate::base::{self, Base};
use serde_json::{Value, json};
use std::path::PathBuf;
use voxroam_core::error::Result;
use voxroam_core::model::ImuCalibration;
use voxroam_export::anchors;
use voxroam_ground::{Storey, Storeys, Views};
use voxroam_store::MapReader;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The map's folder
    map: PathBuf,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(args: Args) -> Result<()> {
    let map = MapReader::open(&args.map)?;
    let storeys = Storeys::of(&Views::of(&map, map.state().main_part()))?.list;
    print(&if args.json { as_json(&map, &storeys).to_string() } else { as_text(&map, &storeys) })
}

fn loops(map: &MapReader, accepted: bool) -> usize {
    map.state().loops.values().filter(|&&verdict| verdict == accepted).count()
}

fn rows(calibration: &ImuCalibration) -> [[f64; 4]; 4] {
    calibration.imu_from_camera.to_homogeneous().transpose().into()
}

fn as_json(map: &MapReader, storeys: &[Storey]) -> Value {
    let state = map.state();
    let (last, calibration, main) = (state.sessions.last().map(|s| &s.session), state.calibration, state.main_part());
    let parts = state.parts().into_iter().map(
        |(id, n)| json!({"id": id.0, "keyframes": n, "main": Some(id) == main, "level": state.level.contains(&id), "map_frame": map.map_frame(id).0}),
    );
    let storeys = storeys.iter().enumerate().map(|(number, storey)| {
        json!({"storey": number, "floor": (storey.floor * 1e3).round() / 1e3, "keyframes": storey.keyframes})
    });
    let anchors = anchors::of(state).map(|(part, own)| {
        json!({"name": own.name, "part": part.0, "position": own.position, "orientation": own.orientation})
    });
    json!({
        "format": map.format(),
        "keyframes": state.keyframes.len(),
        "frames": state.frames,
        "loops_accepted": loops(map, true),
        "loops_rejected": loops(map, false),
        "backend": last.map(|session| &session.backend),
        "voxel": last.map(|session| (f64::from(session.voxel) * 1e6).round() / 1e6),
        "sessions": state.sessions.len(),
        "parts": parts.collect::<Vec<_>>(),
        "map_frame": main.map(|part| map.map_frame(part).0),
        "storeys": storeys.collect::<Vec<_>>(),
        "anchors": anchors.collect::<Vec<_>>(),
        "closures_undone": state.revocations.len(),
        "log_bytes": map.archive().log_bytes(),
        "imu_from_camera": calibration.as_ref().map(rows),
        "base_from_camera": state.base.as_ref().map(|base| Base::of(base).base_from_camera),
        "base": state.base.as_ref().map(Base::of),
        "timeshift_cam_imu": calibration.map(|c| c.timeshift),
        "calibration_sigma": calibration.map(|c| {
            json!({"rotation": c.rotation_sigma, "translation": c.translation_sigma, "timeshift": c.timeshift_sigma})
        }),
    })
}

fn as_text(map: &MapReader, storeys: &[Storey]) -> String {
    let state = map.state();
    let mut lines = vec![
        format!("keyframes  {}", state.keyframes.len()),
        format!("frames     {}", state.frames),
        format!("loops      {} accepted, {} rejected", loops(map, true), loops(map, false)),
        format!("log        {:.1} MB, format {}", map.archive().log_bytes() as f64 / 1e6, map.format()),
    ];
    lines.extend(state.sessions.iter().map(|run| &run.session).map(|session| {
        format!(
            "session    {:?}, {} back end, {} m voxels",
            session.source,
            session.backend.escape_debug(),
            session.voxel
        )
    }));
    let main = state.main_part();
    lines.extend(state.parts().into_iter().map(|(part, keyframes)| {
        let role = if Some(part) == main { "the main part" } else { "not joined, so exported only with --part" };
        format!("part {:<5} {keyframes} keyframes in frame {}, {role}", part.0, map.map_frame(part).0)
    }));
    lines.extend(storeys.iter().enumerate().map(|(number, storey)| {
        format!("storey {number:<3} {} keyframes, with the floor at {:.2} m", storey.keyframes, storey.floor)
    }));
    lines.extend(anchors::of(state).map(|(part, anchor)| {
        let [x, y, z] = anchor.position;
        format!("anchor     {:?} at {x:.3} {y:.3} {z:.3} m in part {}", anchor.name, part.0)
    }));
    if let Some(c) = &state.calibration {
        let (degrees, millimetres) = (c.rotation_sigma.to_degrees(), c.translation_sigma * 1e3);
        lines.push(format!("imu_from_camera, ± {degrees:.2}° and {millimetres:.1} mm"));
        lines.extend(rows(c).map(|row| row.map(|x| format!("{x:11.6}")).concat()));
        lines.push(format!("timeshift_cam_imu  {:.2} ± {:.2} ms", c.timeshift * 1e3, c.timeshift_sigma * 1e3));
    }
    let base = state.base.iter().flat_map(|own| base::describe(&Base::of(own)));
    lines.extend(base.map(|(name, line)| format!("{name:<10} {line}")));
    lines.join("\n")
}
