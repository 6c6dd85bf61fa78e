//! Exports of simulated maps, read back by plain parsers and compared with the scene.

use super::grid::{DEFAULT_BAND, DEFAULT_CELL, Plan};
use super::{DEFAULT_MEMORY, Map, Selection, drivable, lights, output};
use glam::DVec3;
use nalgebra::Vector3;
use std::fs;
use std::sync::LazyLock;
use tempfile::{TempDir, tempdir};
use voxroam_core::geometry::Pose;
use voxroam_core::model::{Keyframe, KeyframeId, PartId, Placement, Record};
use voxroam_ground::{DriveLimits, Level, Storeys};
use voxroam_simulator::{Block, Flight, Simulation, World};
use voxroam_store::MapReader;
use voxroam_store::fixtures::{frame, noise, placement, write};
use voxroam_volume::fixtures::{film, room};
use voxroam_volume::mesher::Vertex;
use voxroam_volume::rebuild::Rebuild;

static LAP: LazyLock<Vec<(Keyframe, Placement)>> = LazyLock::new(|| film(&room(1.0), 24));

fn saved(keyframes: &[(Keyframe, Placement)]) -> TempDir {
    let map = tempdir().unwrap();
    write(map.path(), keyframes).finish().unwrap();
    map
}

fn rebuild(map: &TempDir) -> Rebuild {
    Rebuild::survey(&MapReader::open(map.path()).unwrap(), DEFAULT_MEMORY).unwrap()
}

fn storeys(map: &TempDir) -> Storeys {
    Selection::new(&MapReader::open(map.path()).unwrap(), None, None).unwrap().storeys().unwrap().clone()
}

fn mesh(keyframes: &[(Keyframe, Placement)], voxel: f32) -> (Vec<Vertex>, Vec<[u32; 3]>) {
    let mut mesh = (Vec::new(), Vec::new());
    let sink = |vertices: &[Vertex], triangles: &[[u32; 3]]| {
        mesh.0.extend(vertices);
        mesh.1.extend(triangles);
        Ok(())
    };
    rebuild(&saved(keyframes)).mesh(voxel, sink).unwrap();
    mesh
}

fn errors(vertices: &[Vertex], simulation: &Simulation) -> Vec<f64> {
    vertices.iter().map(|vertex| simulation.distance_to_surface(vertex.position.to_array().into())).collect()
}

fn moved(keyframes: &[(Keyframe, Placement)], by: Pose) -> Vec<(Keyframe, Placement)> {
    keyframes.iter().map(|(k, p)| (k.clone(), Placement { part_from_camera: by * p.part_from_camera, ..*p })).collect()
}

#[test]
fn the_mesh_lies_on_the_true_surface_even_in_utm_coordinates() {
    for offset in [DVec3::ZERO, DVec3::new(5e5, 5.4e6, 300.0)] {
        let (mut vertices, _) = mesh(&moved(&LAP, Vector3::from(offset.to_array()).into()), 0.02);
        vertices.iter_mut().for_each(|vertex| vertex.position -= offset);
        let errors = errors(&vertices, &room(1.0));
        let mean = errors.iter().sum::<f64>() / errors.len() as f64;
        assert!(errors.len() > 100_000 && mean < 0.002, "{} vertices, {mean} m", errors.len());
        assert!(errors.iter().filter(|error| **error > 0.05).count() < errors.len() / 1000);
    }
}

#[test]
fn the_mesh_is_the_same_at_the_least_memory_and_on_any_threads() {
    let (map, out) = (saved(&LAP), tempdir().unwrap());
    let export = |memory: usize, threads: usize| {
        let (path, map) = (out.path().join("mesh.ply"), Map::open(map.path()).unwrap().with_memory(memory));
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
        pool.install(|| map.export_mesh(&path)).map(|()| fs::read(path).unwrap())
    };
    let refusal = export(1 << 20, 1).unwrap_err().to_string();
    let least: usize = refusal.split_once("--memory ").unwrap().1.split_once('M').unwrap().0.parse().unwrap();
    assert_eq!(fs::read_dir(out.path()).unwrap().count(), 0, "a failed export leaves nothing");
    assert!(export(least << 20, 1).unwrap() == export(DEFAULT_MEMORY, 3).unwrap());
}

#[test]
fn ply_and_glb_hold_the_same_mesh_and_the_glb_stands_upright() {
    let (map, out, (vertices, triangles)) = (saved(&LAP[..6]), tempdir().unwrap(), mesh(&LAP[..6], 0.05));
    let export = |name: &str| {
        Map::open(map.path()).unwrap().with_voxel(0.05).export_mesh(out.path().join(name)).unwrap();
        fs::read(out.path().join(name)).unwrap()
    };
    let (ply, glb, last) = (export("m.ply"), export("m.GLB"), vertices.len() - 1);
    let position = vertices[last].position.as_vec3().to_array().map(f32::to_le_bytes).concat();
    let corners = triangles[0].map(u32::to_le_bytes).concat();
    let (header, body) = ply.split_at(ply.len() - 15 * vertices.len() - 13 * triangles.len());
    let header = str::from_utf8(header).unwrap();
    assert!(header.ends_with("end_header\n") && header.contains(&format!("element face {}\n", triangles.len())));
    assert_eq!(body[15 * last..][..28], [&position[..], &vertices[last].colour, &[3], &corners].concat());

    let word = |at: usize| u32::from_le_bytes(glb[at..at + 4].try_into().unwrap()) as usize;
    let (scene, body) =
        (serde_json::from_slice::<serde_json::Value>(&glb[20..][..word(12)]).unwrap(), &glb[28 + word(12)..]);
    assert_eq!((word(8), scene["buffers"][0]["byteLength"].as_u64()), (glb.len(), Some(body.len() as u64)));
    assert_eq!((&body[20 * last..][..12], &body[20 * last + 20..][..12]), (&position[..], &corners[..]));
    let rotation = glam::DQuat::from_array(serde_json::from_value(scene["nodes"][0]["rotation"].clone()).unwrap());
    assert!((rotation * DVec3::Z).distance(DVec3::Y) < 1e-9);
}

#[test]
fn the_trajectory_is_sorted_corrected_and_of_the_main_part_only() {
    let (map, out) = (tempdir().unwrap(), tempdir().unwrap());
    let writer = write(map.path(), &LAP[..3]);
    let corrected =
        [0, 1, 2].map(|id| Placement { part: PartId(id / 2), ..placement(id, Pose::translation(id.into(), 2.0, 0.0)) });
    let between = voxroam_core::model::FramePose { blend: Some((frame(0, 1).anchor, 0.25)), ..frame(250, 0) };
    writer.append(&Record::Frames(vec![frame(9000, 7), between])).unwrap();
    writer.append(&Record::Placements(corrected.to_vec())).unwrap();
    Map::open(map.path()).unwrap().export_trajectory(out.path().join("t.txt")).unwrap();
    let line = |time, x| format!("{time} {x} 2.000000 0.000000 0.00000000 0.00000000 0.00000000 1.00000000\n");
    let expected = [line("0.000000", "0.000000"), line("0.250000", "0.250000"), line("0.500000", "1.000000")];
    assert_eq!(fs::read_to_string(out.path().join("t.txt")).unwrap(), expected.concat());
}

#[test]
fn an_output_cannot_replace_the_map_or_another_output() {
    let (map, out) = (saved(&LAP[..1]), tempdir().unwrap());
    let refusal = |paths: &[&std::path::Path]| output::check_paths(map.path(), paths).unwrap_err().to_string();
    std::os::unix::fs::symlink(map.path().join("log/00000000.vxlog"), out.path().join("link")).unwrap();
    assert!(refusal(&[&out.path().join("link")]).contains("belongs to the map"));
    assert!(refusal(&[&out.path().join("a.ply"), &out.path().join("./a.ply")]).contains("two outputs"));
    assert!(refusal(&[&out.path().join("absent/a.ply")]).contains("cannot write"));
    assert!(refusal(&[out.path()]).contains("folder"));
}

#[test]
fn the_grid_has_the_floor_free_the_walls_occupied_and_nothing_free_behind_them() {
    let (mut simulation, out) = (room(1.25), tempdir().unwrap());
    simulation.world.blocks.truncate(1);
    simulation.world.blocks.push(Block { present: -1.0..6.0, ..Block::new([1.5, 1.6, 0.6], [0.3, 0.5, 1.2], 5) });
    let map = saved(&film(&simulation, 30));
    let files = [DEFAULT_MEMORY, 44 << 20].map(|memory| {
        let volume = Rebuild::survey(&MapReader::open(map.path()).unwrap(), memory).unwrap();
        let Storeys { level, list } = storeys(&map);
        let plan = Plan::new(&volume, level, list[0].floor, DEFAULT_BAND, DEFAULT_CELL).unwrap();
        plan.write(&volume, &out.path().join("my: plan.yaml")).unwrap();
        (
            fs::read_to_string(out.path().join("my: plan.yaml")).unwrap(),
            fs::read(out.path().join("my: plan.pgm")).unwrap(),
        )
    });
    assert!(files[0] == files[1]);
    let (yaml, pgm) = &files[0];
    assert!(yaml.contains("image: \"my: plan.pgm\"\n") && yaml.contains("free_thresh: 0.196"));
    let origin: [f64; 3] =
        serde_json::from_str(yaml.lines().find_map(|l| l.strip_prefix("origin: ")).unwrap()).unwrap();
    let parts: Vec<&[u8]> = pgm.splitn(5, u8::is_ascii_whitespace).collect();
    let [width, height] = [1, 2].map(|i| str::from_utf8(parts[i]).unwrap().parse::<usize>().unwrap());
    let at = read_grid(&out.path().join("my: plan.yaml"));
    for (i, &grey) in parts[4].iter().enumerate() {
        let (x, y) =
            (origin[0] + ((i % width) as f64 + 0.5) * 0.05, origin[1] + ((height - i / width) as f64 - 0.5) * 0.05);
        let outside = (x.abs() - World::ROOM[0] / 2.0).max(y.abs() - World::ROOM[1] / 2.0);
        assert!(outside < 0.0 || grey != 254, "free behind the wall at {x}, {y}");
        assert!(outside > -0.15 || x.hypot(y) < 1.4 || grey == 254, "open floor, or the visitor's place, at {x}, {y}");
    }
    for along in (-24..=24).map(|step| f64::from(step) / 10.0) {
        assert!(
            [at(2.975, along), at(-2.975, along), at(along, 2.475), at(along, -2.475)] == [0; 4],
            "wall at {along}"
        );
    }
}

#[test]
fn up_and_the_floor_are_found_in_a_map_that_starts_at_its_first_camera() {
    let map_from_world = LAP[0].1.part_from_camera.inverse();
    let Storeys { level, list } = storeys(&saved(&moved(&LAP, map_from_world)));
    let level_from_world = level.level_from_map() * map_from_world;
    assert!((level_from_world * Vector3::z() - Vector3::z()).norm() < 0.005);
    assert!((list[0].floor - level_from_world.translation.z).abs() < 0.02);
}

#[test]
fn absurdly_distant_poses_leave_the_floor_alone_and_are_refused_a_grid() {
    let far = |metres: f64, keyframes| moved(keyframes, Pose::translation(metres, metres, 0.0));
    let map = saved(&[&LAP[..12], &far(1e300, &LAP[12..])[..]].concat());
    let floor = storeys(&map).list[0].floor;
    assert!(floor.abs() < 0.02, "{floor:?}");

    let volume = rebuild(&saved(&far(1e12, &LAP[..1])));
    let refusal = Plan::new(&volume, Level::default(), 0.0, DEFAULT_BAND, DEFAULT_CELL).err().unwrap().to_string();
    assert!(refusal.contains("too far"), "{refusal}");
}

/// The standard deviation of brightness over the vertices, as a share of its mean.
fn unevenness<'a>(vertices: impl Iterator<Item = &'a Vertex>) -> f64 {
    let greens: Vec<f64> = vertices.map(|vertex| vertex.colour[1].into()).collect();
    let mean = greens.iter().sum::<f64>() / greens.len() as f64;
    (greens.iter().map(|green| (green - mean).powi(2)).sum::<f64>() / greens.len() as f64).sqrt() / mean
}

#[test]
fn a_plain_wall_has_one_colour_under_changing_exposure() {
    let mut simulation = room(1.0);
    simulation.world.blocks = vec![Block { contrast: 0.0, ..simulation.world.blocks[0].clone() }];
    simulation.rig.exposure_drift = 0.3;
    let spread = unevenness(mesh(&film(&simulation, 24), 0.05).0.iter());
    assert!(spread < 0.02, "{spread}, where the images have 0.2");
}

#[test]
fn highlights_locate_their_lamps_and_stay_out_of_the_colour() {
    let mut simulation = room(1.0);
    simulation.world.blocks.push(Block {
        contrast: 0.0,
        shine: 0.4,
        ..Block::new([0.0, 0.0, 0.4], [2.4, 2.0, 0.8], 3)
    });
    simulation.world.lamps = vec![[0.6, 0.3, 2.5], [-0.7, -0.4, 2.5]];
    let view = |step: u32| {
        let angle = f64::from(step) * 0.5;
        [step.into(), 0.9 * angle.cos(), 0.8 * angle.sin(), 1.7, angle + std::f64::consts::PI, -1.0]
    };
    simulation.flight = Flight::through(&(0..=13).map(view).collect::<Vec<_>>());
    let keyframes = film(&simulation, 36);
    let found = lights::find(&rebuild(&saved(&keyframes))).unwrap();
    assert_eq!(found.len(), 2, "{found:?}");
    for lamp in &simulation.world.lamps {
        let near = |light: &lights::Light| DVec3::from(light.position).distance((*lamp).into()) < 0.15;
        assert!(found.iter().any(|light| near(light) && light.direction[2] < -0.8), "{found:?}");
    }
    let (vertices, _) = mesh(&keyframes, 0.03);
    let table = vertices.iter().filter(|v| (v.position.z - 0.8).abs() < 0.01 && v.position.truncate().length() < 0.9);
    let spread = unevenness(table);
    assert!(spread < 0.015, "{spread}");
    assert!(lights::find(&rebuild(&saved(&LAP))).unwrap().is_empty());
}

#[test]
fn users_text_in_the_report_stays_text() {
    let (folder, text) = (tempdir().unwrap(), "<img src=x onerror=alert(1)><!--");
    let writer = write(&folder.path().join(text), &LAP[..3]);
    let backend = format!("</script>{text}");
    writer
        .append(&Record::Session(voxroam_core::model::Session {
            source: "test".into(),
            backend: backend.clone(),
            voxel: 0.1,
        }))
        .unwrap();
    Map::open(folder.path().join(text)).unwrap().export_report(folder.path().join("r.html")).unwrap();
    let page = fs::read_to_string(folder.path().join("r.html")).unwrap();
    assert!(!page.contains("<img") && !page.contains("<!--") && !page.contains("://"));
    let data = report_data(&page);
    assert_eq!((data["title"].as_str(), data["backend"].as_str()), (Some(text), Some(&backend[..])));
}

/// A grid's greys by their place in metres.
fn read_grid(yaml: &std::path::Path) -> impl Fn(f64, f64) -> u8 + use<> {
    let (text, pgm) = (fs::read_to_string(yaml).unwrap(), fs::read(yaml.with_extension("pgm")).unwrap());
    let field = |name: &str| text.lines().find_map(|line| line.strip_prefix(name)).unwrap();
    let origin: [f64; 3] = serde_json::from_str(field("origin: ")).unwrap();
    let cell: f64 = field("resolution: ").parse().unwrap();
    let parts: Vec<&[u8]> = pgm.splitn(5, u8::is_ascii_whitespace).collect();
    let [width, height] = [1, 2].map(|i| str::from_utf8(parts[i]).unwrap().parse::<usize>().unwrap());
    let greys = parts[4].to_vec();
    assert_eq!(greys.len(), width * height);
    move |x, y| greys[(height - 1 - ((y - origin[1]) / cell) as usize) * width + ((x - origin[0]) / cell) as usize]
}

#[test]
fn the_drivable_grid_at_any_cell_and_the_report_take_one_storey_at_a_time() {
    let mut simulation = room(1.0);
    simulation.world.blocks.truncate(1);
    simulation.flight.waypoints.iter_mut().for_each(|waypoint| waypoint[5] = -0.6);
    let mut keyframes = film(&simulation, 12);
    simulation.world.blocks.push(Block::new([2.0, 0.2, 0.05], [0.2, 1.0, 0.1], 5));
    for (keyframe, above) in moved(&film(&simulation, 12), Pose::translation(0.0, 0.0, 3.0)) {
        let id = keyframe.id.0 + 12;
        keyframes.push((Keyframe { id: KeyframeId(id), ..keyframe }, placement(id, above.part_from_camera)));
    }
    let (folder, out) = (saved(&keyframes), tempdir().unwrap());
    let (map, path) = (MapReader::open(folder.path()).unwrap(), out.path().join("g.yaml"));
    for (storey, cell, beam) in
        [(None, 0.05, 254), (Some(1), 0.05, 0), (Some(1), 0.02, 0), (Some(1), 0.07, 0), (Some(1), 0.3, 0)]
    {
        let selection = Selection::new(&map, None, storey).unwrap();
        drivable::write(&selection, (None, cell), DriveLimits::default(), DEFAULT_MEMORY, &path).unwrap();
        let at = read_grid(&path);
        assert_eq!([at(1.91, 0.68), at(2.09, -0.28), at(-2.0, 0.2), at(2.0, -1.0)], [beam, beam, 254, 254], "{cell}");
        assert_ne!(at(3.0, 0.0), 254);
    }

    let map = Map::open(folder.path()).unwrap().with_voxel(0.1).with_storey(1);
    map.export_drivable_grid(&path, DriveLimits::default()).unwrap();
    assert_eq!([read_grid(&path)(1.91, 0.68), read_grid(&path)(-2.0, 0.2)], [0, 254]);
    let storeys = map.storeys().unwrap();
    assert_eq!(
        Vec::from_iter(storeys.iter().map(|s| ((s.floor * 20.0).round(), s.keyframes))),
        [(0.0, 12), (60.0, 12)]
    );
    map.export_report(out.path().join("r.html")).unwrap();
    let data = report_data(&fs::read_to_string(out.path().join("r.html")).unwrap());
    assert!(data["storey"] == 1 && data["mesh"]["size"][2].as_f64().unwrap() < 4.0, "{}", data["mesh"]);
    assert!(data["path"].as_array().unwrap().len() == 12 && data["plan"].is_object());
}

fn report_data(page: &str) -> serde_json::Value {
    serde_json::from_str(page.split_once("application/json\">").unwrap().1.split_once("</script>").unwrap().0).unwrap()
}

#[test]
fn a_map_that_is_taken_a_region_at_a_time_gives_the_same_files() {
    // Each room is visited in turn for each keyframe, so that no cache of a few rooms helps.
    const ROOMS: u32 = 9;
    let visit = |id: u32| {
        let ((keyframe, own), room) = (&LAP[(id / ROOMS * 2) as usize], id % ROOMS);
        let offset = Pose::translation(f64::from(room % 3) * 16.0, f64::from(room / 3) * -16.0, 0.0);
        (Keyframe { id: KeyframeId(id), ..keyframe.clone() }, placement(id, offset * own.part_from_camera))
    };
    let (map, out) = (saved(&(0..12 * ROOMS).map(visit).collect::<Vec<_>>()), tempdir().unwrap());
    let files = [DEFAULT_MEMORY, 44 << 20].map(|memory| {
        let reader = MapReader::open(map.path()).unwrap();
        let selection = Selection::new(&reader, None, None).unwrap();
        let (volume, [mesh, yaml]) =
            (selection.volume(memory).unwrap(), ["a.ply", "a.yaml"].map(|name| out.path().join(name)));
        super::surface::write(&selection, &volume, 0.08, &[(super::surface::Format::PlyMesh, &mesh)]).unwrap();
        Plan::new(&volume, Level::default(), 0.0, DEFAULT_BAND, DEFAULT_CELL).unwrap().write(&volume, &yaml).unwrap();
        [mesh, yaml.with_extension("pgm")].map(|file| fs::read(file).unwrap())
    });
    assert!(files[0] == files[1]);
    let at = read_grid(&out.path().join("a.yaml"));
    for (x, y) in [(0.0, 0.0), (16.0, -16.0), (32.0, -32.0)] {
        assert_eq!([at(x + 2.975, y + 1.0), at(x + 2.0, y)], [at(2.975, 1.0), 254]);
    }
    assert_eq!(at(8.0, -8.0), 205);
}

#[test]
fn thousands_of_keyframes_need_little_memory() {
    let mut random = fastrand::Rng::with_seed(1);
    let spread = |id| (noise(id, &mut random), placement(id, Pose::translation(f64::from(id) * 3.0, 0.0, 0.0)));
    let map = saved(&(0..3000).map(spread).collect::<Vec<_>>());
    let volume = Rebuild::survey(&MapReader::open(map.path()).unwrap(), 44 << 20).unwrap();
    assert!((8997.0..9005.0).contains(&volume.bounds(&Pose::identity()).unwrap()[1].x));
}
