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

/// A D435's two cameras, at a width that tracking halves.
fn rig(width: usize, height: usize, distortion: Distortion) -> (Lens, Lens, Pose) {
    let camera = |share: f32| {
        let focal = share * width as f32;
        Camera { fx: focal, fy: focal, cx: width as f32 / 2.0 + 1.3, cy: height as f32 / 2.0 - 2.1 }
    };
    let depth = Lens { camera: camera(0.5), width, height, distortion: Distortion::None };
    let colour_from_depth = Pose::new(Vector3::new(0.015, 0.001, -0.002), Vector3::new(0.004, -0.007, 0.02));
    (depth, Lens { camera: camera(0.71), distortion, ..depth }, colour_from_depth)
}

#[test]
fn half_size_colour_matches_a_plain_reference_in_both_byte_orders() {
    let mut random = fastrand::Rng::with_seed(4);
    for (width, height, distortion, chroma_first) in [
        (496, 120, Distortion::None, false),
        (502, 131, Distortion::RealSense(K), false),
        (490, 124, Distortion::RealSense(K), true),
    ] {
        let ((depth, lens, motion), stride) = (rig(width, height, distortion), 2 * width + 6);
        let bytes: Vec<u8> = std::iter::repeat_with(|| random.u8(..)).take(stride * height - 6).collect();
        let rectifier = Rectifier::for_tracking(&depth, (&lens, &motion), Packing { stride, chroma_first }).unwrap();
        let (mut colour, mut checked) = (Image::default(), 0);
        assert!(rectifier.read_colour(&bytes, &mut colour));
        assert_eq!((colour.width(), colour.height()), (width / 2, height / 2));
        let byte = |x: usize, y: usize, is_chroma| {
            f32::from(bytes[y * stride + 2 * x + usize::from(is_chroma != chroma_first)])
        };
        let luma = Image::from_fn(width, height, |x, y| byte(x, y, false));
        for (x, y) in (0..height / 2).flat_map(|y| (0..width / 2).map(move |x| (x, y))) {
            let ray = lens.camera.scaled(0.5).unproject(Vec2::new(x as f32, y as f32), 1.0);
            let at = lens.camera.project(distortion.apply(ray.truncate()).extend(1.0));
            if at.min_element() < 0.499 || at.x > width as f32 - 2.0 || at.y > height as f32 - 2.0 {
                continue;
            }
            let corners =
                [[-0.5, -0.5], [0.5, -0.5], [-0.5, 0.5], [0.5, 0.5]].map(|step| luma.sample(at + Vec2::from(step)));
            let l = 1.1644 * (corners.iter().sum::<f32>() / 4.0 - 16.0);
            // Halfway between two pixels, either one's colour is right.
            let matches = [[-0.01, -0.01], [0.01, -0.01], [-0.01, 0.01], [0.01, 0.01]].iter().any(|&nudge| {
                let [column, row] = (at + Vec2::from(nudge)).round().to_array().map(|place| place as usize);
                let [u, v] = [0, 1].map(|second| byte(column / 2 * 2 + second, row, true) - 128.0);
                let expected = [l + 1.596 * v, l - 0.3918 * u - 0.813 * v, l + 2.0172 * u];
                colour
                    .at(x, y)
                    .iter()
                    .zip(expected)
                    .all(|(&got, value)| (f32::from(got) - value.clamp(0.0, 255.0)).abs() < 3.0)
            });
            assert!(matches, "{width}: {x}, {y}");
            checked += 1;
        }
        assert!(checked > width * height / 5);
    }
}

#[test]
fn a_slanted_plane_is_registered_without_steps_at_any_size_and_through_any_lens() {
    let (packing, bent) = (Packing { stride: 2000, chroma_first: false }, Distortion::brown_conrady(&[0.02]));
    for (width, distortion, halves) in [
        (848, Distortion::None, true),
        (510, Distortion::None, true),
        (510, bent, false),
        (421, Distortion::None, false),
    ] {
        let (depth, colour, motion) = rig(width, width * 9 / 16, Distortion::None);
        let depth = Lens { distortion, ..depth };
        // In tenths of a millimetre, along a ray of the depth camera's frame.
        let (normal, distance) = (Vector3::new(0.3, 0.9, 1.0), 1.5e4);
        let ray = |lens: &Lens, x: usize, y: usize| {
            let seen = lens.camera.unproject(Vec2::new(x as f32, y as f32), 1.0).truncate();
            pose::double(lens.distortion.remove(seen).unwrap().extend(1.0))
        };
        let image = Image::from_fn(depth.width, depth.height, |x, y| {
            (distance / normal.dot(&ray(&depth, x, y))).round().min(6e4) as u16
        });
        let mut frame = Frame::new(Time::default(), depth.camera, image.clone(), 1e-4);
        Rectifier::for_tracking(&depth, (&colour, &motion), packing).unwrap().apply(&mut frame).unwrap();
        let output = if halves { colour.halved() } else { colour };
        assert_eq!((frame.camera, frame.size()), (output.camera, [output.width, output.height]));
        assert!(!distortion.is_none() || frame.raw_depth.as_ref().is_some_and(|raw| raw.depth == image));
        let (normal, mut worst) = (motion.rotation * normal, 0f64);
        let distance = distance + 1e4 * normal.dot(&motion.translation.vector);
        for (x, y) in (0..output.height).flat_map(|y| (0..output.width).map(move |x| (x, y))) {
            let [expected, next] = [y, y + 1].map(|y| distance / normal.dot(&ray(&output, x, y)));
            worst = worst.max((f64::from(frame.depth.at(x, y)) - expected).abs() / (next - expected).abs());
        }
        // Flat splats would be off by 0.7 of the step from one row to the next, and more.
        assert!(worst < 0.15, "{width}: {worst}");
    }
}

#[test]
fn at_half_size_a_pole_of_three_pixels_stays_and_no_depth_floats_between_it_and_the_wall() {
    let (depth, colour, motion) = rig(848, 480, Distortion::None);
    let packing = Packing { stride: 2 * 848, chroma_first: false };
    let mut rectifier = Rectifier::for_tracking(&depth, (&colour, &motion), packing).unwrap();
    for left in 400..404 {
        let image = Image::from_fn(848, 480, |x, _| if (left..left + 3).contains(&x) { 1000 } else { 3000 });
        let mut frame = Frame::new(Time::default(), depth.camera, image, 0.001);
        rectifier.apply(&mut frame).unwrap();
        assert!((0..240).all(|y| frame.depth.row(y).iter().any(|z| z.abs_diff(1000) < 20)));
        assert!(frame.depth.pixels().iter().all(|z| [0, 1000, 3000].iter().any(|&real| z.abs_diff(real) < 40)));
    }
}
