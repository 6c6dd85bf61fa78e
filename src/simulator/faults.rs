//! What real rigs and places do to a frame, applied after it has been drawn.

use voxroam_core::geometry::{Frame, Image};

fn each_pixel<T>(image: &mut Image<T>, mut change: impl FnMut(usize, usize, &mut T)) {
    let width = image.width();
    image.pixels_mut().iter_mut().enumerate().for_each(|(i, pixel)| change(i % width, i / width, pixel));
}

/// The same seemingly random number for the same cell.
fn hash(x: usize, y: usize) -> u8 {
    fastrand::Rng::with_seed(((y as u64) << 32 | x as u64).wrapping_mul(0x9E37_79B9_7F4A_7C15)).u8(..)
}

/// An infrared image with the projector on: bright dots that move with the camera.
pub fn projector_dots(frame: &mut Frame) {
    each_pixel(&mut frame.colour, |x, y, pixel| {
        *pixel = [(pixel[1] / 2).saturating_add(if hash(x, y) < 12 { 120 } else { 0 }); 3];
    });
}

/// A patterned deck of the robot's own across the bottom quarter of the view, 30 to 40 cm away.
pub fn own_deck(frame: &mut Frame) {
    let (height, unit) = (frame.depth.height(), frame.depth_unit);
    let top = height * 3 / 4;
    each_pixel(&mut frame.depth, |_, y, depth| {
        if y >= top {
            *depth = ((0.4 - 0.1 * (y - top) as f32 / (height - top) as f32) / unit) as u16;
        }
    });
    each_pixel(&mut frame.colour, |x, y, pixel| {
        if y >= top {
            *pixel = [20 + hash(x / 4, y / 4) / 4 * 3; 3];
        }
    });
}

/// Fog that halves the contrast every `visibility` metres. Beyond twice that, depth fails, and now and then a
/// droplet returns a near reading.
pub fn fog(frame: &mut Frame, visibility: f32) {
    let (unit, mut random) = (frame.depth_unit, fastrand::Rng::with_seed(frame.time.nanos() as u64));
    for (depth, pixel) in frame.depth.pixels_mut().iter_mut().zip(frame.colour.pixels_mut()) {
        let metres = if *depth == 0 { 10.0 } else { f32::from(*depth) * unit };
        let (clear, noise) = (0.5f32.powf(metres / visibility), 6.0 * (random.f32() - 0.5));
        *pixel = pixel.map(|value| (f32::from(value) * clear + 190.0 * (1.0 - clear) + noise) as u8);
        if random.u8(..) < 5 {
            *depth = (metres.min(visibility) * (0.3 + 0.7 * random.f32()) / unit) as u16;
        } else if metres > 2.0 * visibility {
            *depth = 0;
        }
    }
}

/// A lamp on alternating current, seen through a rolling shutter: bands of this depth of modulation drift over the image.
pub fn flicker(frame: &mut Frame, depth: f32) {
    let (height, phase) = (frame.colour.height() as f32, frame.time.since(Default::default()) as f32 * 37.0);
    each_pixel(&mut frame.colour, |_, y, pixel| {
        let gain = 1.0 - depth * (0.5 + 0.5 * (phase + 19.0 * y as f32 / height).sin());
        *pixel = pixel.map(|value| (f32::from(value) * gain) as u8);
    });
}
