use super::*;
use glam::Vec2;
use nalgebra::Vector3;
use voxroam_core::geometry::{Camera, Time};
use voxroam_simulator::{Flight, Rig, Simulation, World};

const K: [f32; 5] = [0.12, -0.05, 0.01, -0.02, 0.01];

fn lens(distortion: Distortion) -> Lens {
    Lens { camera: Camera { fx: 150.0, fy: 152.0, cx: 79.0, cy: 61.0 }, width: 160, height: 120, distortion }
}

#[test]
fn the_models_match_values_worked_out_from_their_definitions() {
    // At (0.4, -0.3), r² is 0.25 and the radial factor 1.02703125.
    for (model, expected) in [
        (Distortion::brown_conrady(&K), [0.397_012_5, -0.299_009_4]),
        (Distortion::RealSense(K), [0.396_530_3, -0.298_647_8]),
        (Distortion::brown_conrady(&[0.0, 0.0, 0.0, 0.0, 0.0, 1.0]), [0.32, -0.24]),
        (Distortion::Equidistant([0.1, 0.0, 0.0, 0.0]), [0.378_891_7, -0.284_168_8]),
    ] {
        let distorted = model.apply(Vec2::new(0.4, -0.3));
        assert!(distorted.distance(expected.into()) < 1e-6, "{model:?} gives {distorted}");
        assert!(model.remove(distorted).unwrap().distance(Vec2::new(0.4, -0.3)) < 1e-4);
    }
}

#[test]
fn undistortion_puts_each_ray_at_its_pinhole_pixel() {
    let lens = lens(Distortion::brown_conrady(&K));
    // Every raw pixel holds the pinhole coordinates of its own ray.
    let ideal = |x: usize, y: usize| {
        let ray = lens.distortion.remove(lens.camera.unproject(Vec2::new(x as f32, y as f32), 1.0).truncate());
        lens.camera.project(ray.unwrap().extend(1.0))
    };
    let depth = Image::from_fn(160, 120, |x, y| (1000.0 + 10.0 * ideal(x, y).x) as u16);
    let mut frame = Frame::new(Time::default(), Camera::default(), depth, 0.001);
    frame.colour =
        Image::from_fn(160, 120, |x, y| (ideal(x, y) * 1.5).extend(77.0).round().to_array().map(|v| v as u8));
    Rectifier::new(&lens, Some((&lens, &Pose::identity()))).unwrap().apply(&mut frame).unwrap();
    assert_eq!((frame.camera, frame.depth.at(0, 0)), (lens.camera, 0));
    for (x, y) in (10..110).flat_map(|y| (10..150).map(move |x| (x, y))) {
        let ([red, green, blue], (x, y)) = (frame.colour.at(x, y).map(f32::from), (x as f32, y as f32));
        assert!((red - 1.5 * x).abs() <= 1.0 && (green - 1.5 * y).abs() <= 1.0 && blue == 77.0);
        assert!((f32::from(frame.depth.at(x as usize, y as usize)) - 1000.0 - 10.0 * x).abs() <= 6.0);
    }
}

#[test]
fn registered_depth_matches_a_view_from_the_colour_camera_without_cracks() {
    let view = |width: usize, waypoint: [f64; 6]| {
        let rig = Rig { width, height: width * 3 / 4, depth_noise: 0.0, ..Rig::default() };
        let simulation =
            Simulation::new(World::room(2), Flight { waypoints: vec![waypoint], ..Flight::hover(0.0) }, rig, 1);
        let mut frame = Frame::default();
        simulation.render(Time::default(), &mut frame);
        let lens = Lens { camera: frame.camera, width, height: width * 3 / 4, distortion: Distortion::None };
        (frame, lens, simulation.true_pose(Time::default()))
    };
    let (truth, colour_lens, world_from_colour) = view(240, [0.0, 0.0, 0.0, 1.3, 0.7, -0.3]);
    for width in [160, 240, 320] {
        let (mut frame, depth_lens, world_from_depth) = view(width, [0.0, -0.03, 0.04, 1.3, 0.72, -0.31]);
        frame.colour = truth.colour.clone();
        let motion = world_from_colour.inv_mul(&world_from_depth);
        Rectifier::new(&depth_lens, Some((&colour_lens, &motion))).unwrap().apply(&mut frame).unwrap();
        assert!(frame.colour == truth.colour && frame.camera == truth.camera);
        let mut errors = Vec::new();
        for (x, y) in (12..168).flat_map(|y| (16..216).map(move |x| (x, y))) {
            // Beside an edge lies what the depth camera could not see.
            let expected = truth.depth.at(x, y);
            if (x - 8..x + 8)
                .all(|x| (y - 3..y + 3).all(|y| truth.depth.at(x, y).abs_diff(truth.depth.at(x + 1, y + 1)) < 250))
            {
                errors.push(f64::from(frame.depth.at(x, y)) / f64::from(expected) - 1.0);
            }
        }
        let bias = errors.iter().sum::<f64>() / errors.len() as f64;
        assert!(errors.len() > 15_000 && bias.abs() < 5e-4, "{width}: {} pixels, bias {bias}", errors.len());
        assert!(errors.iter().all(|error| error.abs() < 0.02), "{width}");
    }
}

#[test]
fn the_nearer_surface_hides_the_farther_and_leaves_a_shadow() {
    let (lens, post) = (lens(Distortion::None), |x, _| if (70..90).contains(&x) { 1000 } else { 3000 });
    for (shift, near, shadow) in [(0.1, 85..105, 75..85), (-0.1, 55..75, 75..85)] {
        let mut frame = Frame::new(Time::default(), lens.camera, Image::from_fn(160, 120, post), 0.001);
        Rectifier::new(&lens, Some((&lens, &(Vector3::x() * shift).into()))).unwrap().apply(&mut frame).unwrap();
        let expected = |x| if near.contains(&x) { 1000 } else { 3000 * u16::from(!shadow.contains(&x)) };
        assert_eq!(frame.depth.row(60)[10..150], (10..150).map(expected).collect::<Vec<_>>());
    }
}

#[test]
fn much_finer_colour_is_halved_and_wrong_sizes_are_refused() {
    let depth = lens(Distortion::None);
    let colour = Lens { camera: depth.camera.scaled(2.0), width: 320, height: 240, ..depth };
    let mut rectifier = Rectifier::new(&depth, Some((&colour, &Pose::identity()))).unwrap();
    let mut frame = Frame::new(Time::default(), depth.camera, Image::new(160, 120), 0.001);
    frame.colour = Image::from_fn(320, 240, |x, y| [(x % 2 * 100) as u8, (y % 2 * 50) as u8, 9]);
    rectifier.apply(&mut frame).unwrap();
    assert_eq!((frame.camera, frame.colour.at(30, 30)), (depth.camera, [50, 25, 9]));
    assert!(rectifier.apply(&mut frame).unwrap_err().to_string().contains("colour image is 160x120"));
    let fault = Rectifier::new(&depth, Some((&colour, &(Vector3::x() * 15.0).into()))).err().unwrap();
    assert!(fault.to_string().contains("must be in metres"));
}
