//! Lossless coding of a keyframe's images: each pixel is predicted from its neighbours by the median edge
//! detector of LOCO-I, and the residuals go through zstd.

use crate::format::{View as StoredView, ViewTail};
use std::io;
use voxroam_core::geometry::{Camera, Image, Time};
use voxroam_core::model::{Feature, Keyframe, KeyframeId, View};

/// Residuals are noise: higher levels find no more to match, and only take longer.
const ZSTD_LEVEL: i32 = 1;
/// Bounds what a decoder allocates.
const MAX_PIXELS: usize = 1 << 24;
const HOLE: u8 = 0;
/// The residual is too large for a byte, and is the next in the list of escapes.
const ESCAPE: u8 = 255;

pub(crate) fn encode(keyframe: &Keyframe) -> io::Result<Vec<u8>> {
    let View { camera, depth, luma, chroma, .. } = &keyframe.view;
    let (width, height) = (depth.width(), depth.height());
    let sizes = [luma.width(), luma.height(), chroma.width(), chroma.height()];
    if width * height > MAX_PIXELS || !luma.is_empty() && sizes != [width, height, width / 2, height / 2] {
        return Err(io::Error::other("its images differ in size, or are too large"));
    }
    let (symbols, escapes) = encode_depth(depth);
    let planes = [0, 1].map(|c| chroma.pixels().iter().map(|pair| pair[c]).collect::<Vec<u8>>());
    let stored = StoredView {
        keyframe: keyframe.id.0,
        nanos: keyframe.time.nanos(),
        camera: [camera.fx, camera.fy, camera.cx, camera.cy],
        width: width as u32,
        height: height as u32,
        depth: &compress(&symbols)?,
        escapes: &compress(&escapes)?,
        luma: &compress(&encode_plane(luma.pixels(), width))?,
        chroma: &compress(&planes.map(|plane| encode_plane(&plane, width / 2)).concat())?,
    };
    let bytes = postcard::to_stdvec(&stored).map_err(io::Error::other)?;
    match ViewTail::of(&keyframe.view) {
        Some(tail) => postcard::to_extend(&tail, bytes).map_err(io::Error::other),
        None => Ok(bytes),
    }
}

/// A view entry's time and view. None if it is damaged.
/// Without `with_colour`, its luma and chroma are left empty.
pub(crate) fn decode(payload: &[u8], with_colour: bool) -> Option<(Time, View)> {
    let (stored, tail) = postcard::take_from_bytes::<StoredView>(payload).ok()?;
    let view = StoredView { luma: if with_colour { stored.luma } else { &[] }, ..stored }.decode()?;
    let view = if tail.is_empty() { view } else { postcard::from_bytes::<ViewTail>(tail).ok()?.added_to(view)? };
    Some((stored.time(), view))
}

impl StoredView<'_> {
    pub(crate) fn time(&self) -> Time {
        Time::from_nanos(self.nanos)
    }

    /// None if the parts do not fit together.
    fn decode(&self) -> Option<View> {
        let (width, height) = (self.width as usize, self.height as usize);
        let pixels = width.checked_mul(height).filter(|&pixels| pixels <= MAX_PIXELS && width <= MAX_PIXELS)?;
        let [fx, fy, cx, cy] = self.camera;
        let mut view = View { camera: Camera { fx, fy, cx, cy }, depth: Image::new(width, height), ..View::default() };
        let symbols = expand(self.depth, pixels).filter(|symbols| symbols.len() == pixels)?;
        let escaped = symbols.iter().filter(|&&symbol| symbol == ESCAPE).count();
        let escapes = expand(self.escapes, 2 * escaped).filter(|escapes| escapes.len() == 2 * escaped)?;
        decode_depth(&symbols, &escapes, &mut view.depth);
        if !self.luma.is_empty() {
            let quarter = (width / 2) * (height / 2);
            let mut luma = expand(self.luma, pixels).filter(|luma| luma.len() == pixels)?;
            let mut chroma = expand(self.chroma, 2 * quarter).filter(|chroma| chroma.len() == 2 * quarter)?;
            let (blue, red) = chroma.split_at_mut(quarter);
            decode_plane(&mut luma, width);
            decode_plane(blue, width / 2);
            decode_plane(red, width / 2);
            (view.luma, view.chroma) = (Image::new(width, height), Image::new(width / 2, height / 2));
            view.luma.pixels_mut().copy_from_slice(&luma);
            view.chroma.pixels_mut().iter_mut().zip(blue.iter().zip(red)).for_each(|(out, (b, r))| *out = [*b, *r]);
        }
        Some(view)
    }
}

/// The keyframe's number, then eleven plain words a feature: descriptors are too random to gain from varints.
pub(crate) fn encode_features(keyframe: &Keyframe) -> Vec<u8> {
    let words = keyframe.features.iter().flat_map(|f| f.point.map(f32::to_bits).into_iter().chain(f.descriptor));
    [keyframe.id.0].into_iter().chain(words).flat_map(u32::to_le_bytes).collect()
}

pub(crate) fn features_owner(payload: &[u8]) -> Option<KeyframeId> {
    Some(KeyframeId(u32::from_le_bytes(*payload.first_chunk()?)))
}

/// The keyframe and the time with which a view entry begins.
pub(crate) fn view_label(start: &[u8]) -> Option<(KeyframeId, Time)> {
    postcard::from_bytes(start).ok().map(|(id, nanos)| (KeyframeId(id), Time::from_nanos(nanos)))
}

pub(crate) fn decode_features(payload: &[u8]) -> Option<Vec<Feature>> {
    let (words, odd_bytes) = payload.get(4..)?.as_chunks::<4>();
    let (features, odd_words) = words.as_chunks::<11>();
    let feature = |&[x, y, z, descriptor @ ..]: &[[u8; 4]; 11]| Feature {
        point: [x, y, z].map(f32::from_le_bytes),
        descriptor: descriptor.map(u32::from_le_bytes),
    };
    (odd_bytes.is_empty() && odd_words.is_empty()).then(|| features.iter().map(feature).collect())
}

fn compress(bytes: &[u8]) -> io::Result<Vec<u8>> {
    if bytes.is_empty() { Ok(Vec::new()) } else { zstd::bulk::compress(bytes, ZSTD_LEVEL) }
}

fn expand(bytes: &[u8], capacity: usize) -> Option<Vec<u8>> {
    if bytes.is_empty() { Some(Vec::new()) } else { zstd::bulk::decompress(bytes, capacity).ok() }
}

/// Visits pixels in order. `code` gets each one's index and prediction, and returns what later pixels see there.
/// Pixels outside the image count as zero.
#[inline(always)]
fn predict(width: usize, pixels: usize, mut code: impl FnMut(usize, i32) -> i32) {
    let mut above = vec![0; width];
    for start in (0..pixels).step_by(width.max(1)) {
        let (mut left, mut corner) = (0, 0);
        for (x, up) in above.iter_mut().enumerate() {
            left = code(start + x, (left + *up - corner).max(left.min(*up)).min(left.max(*up)));
            corner = std::mem::replace(up, left);
        }
    }
}

fn encode_plane(plane: &[u8], width: usize) -> Vec<u8> {
    let mut residuals = vec![0; plane.len()];
    predict(width, plane.len(), |i, guess| {
        residuals[i] = plane[i].wrapping_sub(guess as u8);
        plane[i].into()
    });
    residuals
}

fn decode_plane(plane: &mut [u8], width: usize) {
    predict(width, plane.len(), |i, guess| {
        plane[i] = plane[i].wrapping_add(guess as u8);
        plane[i].into()
    });
}

/// A hole stands in for its own prediction, so that it costs its neighbours nothing.
fn encode_depth(depth: &Image<u16>) -> (Vec<u8>, Vec<u8>) {
    let (mut symbols, mut escapes) = (vec![HOLE; depth.pixels().len()], Vec::new());
    predict(depth.width(), symbols.len(), |i, guess| {
        let value = depth.pixels()[i];
        if value == 0 {
            return guess;
        }
        symbols[i] = (i32::from(value) - guess + 128).clamp(0, 255) as u8;
        if symbols[i] == HOLE || symbols[i] == ESCAPE {
            symbols[i] = ESCAPE;
            escapes.extend(value.wrapping_sub(guess as u16).to_le_bytes());
        }
        value.into()
    });
    (symbols, escapes)
}

fn decode_depth(symbols: &[u8], escapes: &[u8], depth: &mut Image<u16>) {
    let mut escapes = escapes.chunks_exact(2).map(|pair| u16::from_le_bytes([pair[0], pair[1]]));
    let (width, depth) = (depth.width(), depth.pixels_mut());
    predict(width, symbols.len(), |i, guess| {
        let residual = match symbols[i] {
            HOLE => return guess,
            ESCAPE => escapes.next().unwrap_or(0),
            symbol => u16::from(symbol).wrapping_sub(128),
        };
        depth[i] = (guess as u16).wrapping_add(residual);
        depth[i].into()
    });
}
