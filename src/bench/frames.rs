//! The work on each frame and keyframe that always stays on the CPU, timed on a simulated 640x480 camera.

use super::{Line, Timing, traffic};
use voxroam_align::{Aligner, Fit, FrameMotion, Pyramid, Request, Search, Template, features};
use voxroam_compute::Compute;
use voxroam_compute::cpu::{absorb::absorb, corners::corner_response, straighten::straighten};
use voxroam_core::error::{Context, Result, bail};
use voxroam_core::geometry::{Frame, Image, Pose, Time, Twist};
use voxroam_obstacles::{Body, NearField, Poses};
use voxroam_sensors::decode;
use voxroam_simulator::{Flight, Rig, Simulation, World};

/// `rate` is the machine's [`copy_rate`](super::copy_rate).
pub(crate) fn frames(rate: f64) -> Result<Vec<Line>> {
    let rig = Rig { width: 640, height: 480, ..Rig::default() };
    let simulation = Simulation::new(World::room(1), Flight::laps(1.0, 16.0), rig, 1);
    let (mut frame, mut template, mut pyramid) = (Frame::default(), Template::default(), Pyramid::default());
    let [then, now] = [2.0, 2.2].map(Time::from_seconds);
    simulation.render(then, &mut frame);
    template.pyramid.fill(&frame);
    simulation.render(now, &mut frame);

    let cpu = Compute::default();
    let line = |job: &str, floor, work: &mut dyn FnMut()| Line {
        job: job.into(),
        floor,
        cpu: Timing::typical(&cpu, work),
        device: None,
    };
    let decoding = decoding(&frame)?;
    let decoded = Some((decoding.thread, "decoding"));
    let raw = size_of_val(frame.depth.pixels()) + size_of_val(frame.colour.pixels());
    let plane = size_of_val(template.pyramid.depth[0].pixels());
    let mut scratch = Image::default();
    let mut lines = vec![
        Line { job: "decoding a frame's two PNGs".into(), floor: None, cpu: decoding, device: None },
        line("image pyramids", traffic(raw + 2 * plane * 21 / 16, rate), &mut || pyramid.fill(&frame)),
        line("corner response", traffic(2 * plane, rate), &mut || corner_response(&pyramid.luma[0], &mut scratch)),
        line("a keyframe's samples", decoded, &mut || template.prepare()),
        line("a keyframe's descriptors", decoded, &mut || drop(features::describe(&template))),
    ];

    // The guess is a tenth of a frame stale, about as a gyroscope leaves it.
    let frame_from_keyframe = |time: Time| simulation.true_pose(time).inv_mul(&simulation.true_pose(then));
    let request = Request::new(&template, &pyramid, frame_from_keyframe(now.plus(-0.003)), Search::Narrow);
    let (mut aligner, mut fit) = (Aligner::new(cpu.registration()), Fit::Failed);
    lines.push(line("aligning a frame", decoded, &mut || fit = aligner.align(&request).fit));
    if fit == Fit::Failed {
        bail!(Internal: "the benchmark's frame could not be aligned: the CPU's kernels are at fault");
    }
    let (mut depth, warp) =
        (template.pyramid.depth[0].clone(), pyramid.depth_warp(&frame_from_keyframe(now), &FrameMotion::default(), 0));
    let mut weight = Image::new(depth.width(), depth.height());
    let mut average = || absorb(&pyramid.camera, &mut depth, &mut weight, &pyramid.depth[0], &warp);
    lines.push(line("averaging depth", traffic(5 * plane, rate), &mut average));
    let rolling = pyramid.luma_warp(
        &Pose::identity(),
        &FrameMotion { velocity: Twist::repeat(0.3), readout: 0.03, ..FrameMotion::default() },
        0,
    );
    let mut correct = || straighten(&pyramid.luma[0], &depth, &rolling, &mut scratch);
    lines.push(line("undoing a rolling shutter", traffic(3 * plane, rate), &mut correct));
    let (mut near, at) = (NearField::new(Body::default()), Pose::identity());
    let poses = Poses { odometry_from_camera: at, resets: 0, gravity_aligned: false, map_from_camera: None };
    let floor = traffic(size_of_val(frame.depth.pixels()), rate);
    lines.push(line("the near field", floor, &mut || near.update(&frame, Some(poses), |_, _| false)));
    Ok(lines)
}

fn decoding(frame: &Frame) -> Result<Timing> {
    let encode = |colour, depth, samples: &[u8]| {
        let mut bytes = Vec::new();
        let mut png = png::Encoder::new(&mut bytes, frame.depth.width() as u32, frame.depth.height() as u32);
        png.set_color(colour);
        png.set_depth(depth);
        let written = png.write_header().and_then(|mut writer| writer.write_image_data(samples));
        written.context(|| "encoding the benchmark's frame").map(|()| bytes)
    };
    let counts: Vec<u8> = frame.depth.pixels().iter().flat_map(|count| count.to_be_bytes()).collect();
    let depth = encode(png::ColorType::Grayscale, png::BitDepth::Sixteen, &counts)?;
    let colour = encode(png::ColorType::Rgb, png::BitDepth::Eight, frame.colour.pixels().as_flattened())?;
    let mut out = Frame::default();
    let mut both = || decode::depth(&depth, &mut out.depth).and(decode::colour(&colour, &mut out.colour));
    both()?;
    Ok(Timing::typical(&Compute::default(), both))
}
