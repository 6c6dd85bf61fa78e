//! Maps a made-up textured wall, prints each pose, and exports the mesh: `cargo run --example wall -- FOLDER`.

use voxroam::{Camera, Frame, Image, Map, Mapper, Mode, Settings, Time};

const CAMERA: Camera = Camera { fx: 250.0, fy: 250.0, cx: 159.5, cy: 119.5 };

/// What a camera sees from `x` metres along a wall that is 2 m away. A real program reads its sensor here.
fn capture(time: Time, x: f32) -> Frame {
    let mut frame = Frame::new(time, CAMERA, Image::from_fn(320, 240, |_, _| 2000), 0.001);
    frame.colour = Image::from_fn(320, 240, |column, row| {
        let (u, v) = (x + (column as f32 - CAMERA.cx) / CAMERA.fx * 2.0, (row as f32 - CAMERA.cy) / CAMERA.fy * 2.0);
        [(128.0 + 60.0 * (31.0 * u + 9.0 * (3.0 * v).sin()).sin() + 60.0 * (37.0 * v + 7.0 * (5.0 * u).cos()).sin())
            as u8; 3]
    });
    frame
}

fn main() -> voxroam::Result<()> {
    let folder = std::path::PathBuf::from(std::env::args().nth(1).unwrap_or_else(|| "wall".into()));
    let mut settings = Settings::default();
    settings.voxel = 0.04;
    let mut mapper = Mapper::open(&folder, Mode::Create, &settings)?;
    for step in 0..90u8 {
        // With an IMU, call `mapper.push_imu` for each sample that has come since the last frame.
        let estimate =
            mapper.push_frame(&capture(Time::from_seconds(f64::from(step) / 30.0), f32::from(step) * 0.02))?;
        println!("{} {:?} {:.3?}", estimate.time, estimate.state, estimate.map_pose.map(|pose| pose.position));
    }
    mapper.finish()?;
    Map::open(&folder)?.export_mesh(folder.join("wall.ply"))
}
