//! Decodes PNG and JPEG images into reused buffers. An error is the end of a sentence that starts with the file.

mod plain_png;

use crate::size::check_size;
use png::{BitDepth, ColorType};
use std::io::Cursor;
use voxroam_core::error::{Error, Result, bail};
use voxroam_core::geometry::{Frame, Image};
use zune_jpeg::JpegDecoder;
use zune_jpeg::zune_core::{bytestream::ZCursor, colorspace::ColorSpace, options::DecoderOptions};

const PNG_MAGIC: &[u8] = b"\x89PNG\r\n\x1a\n";
const JPEG_MAGIC: &[u8] = b"\xFF\xD8";
const SWAPPED: &str = "Are the colour and depth images swapped?";

/// A depth count, or zero for the largest, which 7-Scenes and saturated sensors give for no reading.
#[inline(always)]
pub fn reading(count: u16) -> u16 {
    if count == u16::MAX { 0 } else { count }
}

pub(crate) fn is_jpeg(bytes: &[u8]) -> bool {
    bytes.starts_with(JPEG_MAGIC)
}

/// The width and height of a PNG or JPEG, from its header.
pub fn size(bytes: &[u8]) -> Result<[usize; 2]> {
    if is_jpeg(bytes) {
        return Ok(jpeg_decoder(bytes, ColorSpace::RGB)?.dimensions().unwrap_or_default().into());
    }
    let reader = png_reader(bytes, png::Transformations::IDENTITY)?;
    Ok([reader.info().width as usize, reader.info().height as usize])
}

/// Whether a PNG ends with its last chunk, or a JPEG has an end marker after its last scan.
pub(crate) fn looks_whole(bytes: &[u8]) -> bool {
    match is_jpeg(bytes) {
        true => bytes.windows(2).rfind(|pair| matches!(pair, [0xFF, 0xD9 | 0xDA])) == Some(&[0xFF, 0xD9]),
        false => bytes.last_chunk::<8>().is_some_and(|end| end.starts_with(b"IEND")),
    }
}

/// Decodes a 16-bit grey PNG.
pub fn depth(bytes: &[u8], depth: &mut Image<u16>) -> Result<()> {
    if is_jpeg(bytes) {
        bail!("is a JPEG, not a 16-bit PNG of depth. {SWAPPED}");
    }
    let mut reader = png_reader(bytes, png::Transformations::IDENTITY)?;
    let info = reader.info();
    match (info.color_type, info.bit_depth as u8) {
        (ColorType::Grayscale, 16) => {}
        (ColorType::Grayscale, bits) => bail!("is {bits}-bit grey, not 16-bit depth. Save depth unscaled, in 16 bits"),
        (_, bits) => bail!("is {bits}-bit colour, not 16-bit depth. {SWAPPED}"),
    }
    depth.reshape(info.width as usize, info.height as usize);
    read_png::<2, _>(bytes, &mut reader, depth)?;
    depth.pixels_mut().iter_mut().for_each(|value| *value = reading(u16::from_be(*value)));
    Ok(())
}

/// Decodes a colour or grey image, PNG or JPEG, whatever its file is called.
pub fn colour(bytes: &[u8], colour: &mut Image<[u8; 3]>) -> Result<()> {
    if is_jpeg(bytes) {
        return jpeg(bytes, ColorSpace::RGB, colour);
    }
    let mut reader = png_reader(bytes, png::Transformations::normalize_to_color8())?;
    let info = reader.info();
    if (info.color_type, info.bit_depth) == (ColorType::Grayscale, BitDepth::Sixteen) {
        bail!("is 16-bit grey like a depth image, not colour. {SWAPPED}");
    }
    colour.reshape(info.width as usize, info.height as usize);
    let channels = reader.output_color_type().0.samples();
    if channels == 3 {
        return read_png::<3, _>(bytes, &mut reader, colour);
    }
    let mut samples = vec![0; colour.pixels().len() * channels];
    reader.next_frame(&mut samples).map_err(damaged_png)?;
    for (pixel, from) in colour.pixels_mut().iter_mut().zip(samples.chunks_exact(channels)) {
        *pixel = if channels == 4 { [from[0], from[1], from[2]] } else { [from[0]; 3] };
    }
    Ok(())
}

/// Decodes any image as grey. Of 16 bits, the upper eight are kept.
pub fn grey(bytes: &[u8], grey: &mut Image<u8>) -> Result<()> {
    if is_jpeg(bytes) {
        return jpeg(bytes, ColorSpace::Luma, grey);
    }
    let mut reader = png_reader(bytes, png::Transformations::normalize_to_color8())?;
    grey.reshape(reader.info().width as usize, reader.info().height as usize);
    let channels = reader.output_color_type().0.samples();
    if channels == 1 {
        return read_png::<1, _>(bytes, &mut reader, grey);
    }
    let mut samples = vec![0; grey.pixels().len() * channels];
    reader.next_frame(&mut samples).map_err(damaged_png)?;
    for (pixel, from) in grey.pixels_mut().iter_mut().zip(samples.chunks_exact(channels)) {
        *pixel = from.first_chunk().map_or(from[0], |&colour| luma(colour));
    }
    Ok(())
}

/// Decodes a stereo pair's left image into `frame.colour`. It overwrites `frame.right`, so that comes second.
pub fn left(bytes: &[u8], frame: &mut Frame) -> Result<()> {
    // Where a PNG's header has its colour type, which is zero for grey.
    if !bytes.starts_with(PNG_MAGIC) || bytes.get(25) != Some(&0) {
        return colour(bytes, &mut frame.colour);
    }
    left_from_grey(frame, |image| grey(bytes, image))
}

/// Sets `frame.colour` to what `decode` makes, which it does in `frame.right`.
pub(crate) fn left_from_grey(frame: &mut Frame, decode: impl FnOnce(&mut Image<u8>) -> Result<()>) -> Result<()> {
    let mut image = std::mem::take(&mut frame.right);
    let outcome = decode(&mut image).map(|()| frame.set_grey(&image));
    frame.right = image;
    outcome
}

/// JPEG's Y.
#[inline(always)]
pub(crate) fn luma([red, green, blue]: [u8; 3]) -> u8 {
    ((77 * u16::from(red) + 150 * u16::from(green) + 29 * u16::from(blue) + 128) >> 8) as u8
}

fn png_reader(bytes: &[u8], transformations: png::Transformations) -> Result<png::Reader<Cursor<&[u8]>>> {
    match bytes {
        [] => bail!("is empty"),
        _ if !bytes.starts_with(PNG_MAGIC) => bail!("is neither PNG nor JPEG"),
        _ => {}
    }
    let mut decoder = png::Decoder::new(Cursor::new(bytes));
    decoder.set_transformations(transformations);
    decoder.set_ignore_text_chunk(true);
    decoder.set_ignore_iccp_chunk(true);
    let header = decoder.read_header_info().map_err(damaged_png)?;
    check_size(header.width as usize, header.height as usize)?;
    decoder.read_info().map_err(damaged_png)
}

/// Into an image of the right size, whose pixels are the `N` bytes that the reader gives.
fn read_png<const N: usize, T: bytemuck::Pod + Default>(
    bytes: &[u8],
    reader: &mut png::Reader<Cursor<&[u8]>>,
    image: &mut Image<T>,
) -> Result<()> {
    let is_as_stored = reader.output_color_type() == (reader.info().color_type, reader.info().bit_depth);
    let (width, samples) = (image.width(), bytemuck::cast_slice_mut(image.pixels_mut()));
    if is_as_stored && plain_png::decode::<N>(bytes, width, samples.as_chunks_mut().0).is_some() {
        return Ok(());
    }
    reader.next_frame(samples).map(drop).map_err(damaged_png)
}

fn damaged_png(cause: png::DecodingError) -> Error {
    match cause {
        png::DecodingError::IoError(_) => Error::new("is truncated"),
        _ => Error::new(format!("is a damaged PNG ({cause})")),
    }
}

fn damaged_jpeg(cause: zune_jpeg::errors::DecodeErrors) -> Error {
    Error::new(format!("is a damaged JPEG ({})", format!("{cause}").trim()))
}

/// With the headers read.
fn jpeg_decoder(bytes: &[u8], space: ColorSpace) -> Result<JpegDecoder<ZCursor<&[u8]>>> {
    let options = DecoderOptions::new_fast().jpeg_set_out_colorspace(space);
    let options = options.set_max_width(usize::MAX).set_max_height(usize::MAX);
    let mut decoder = JpegDecoder::new_with_options(ZCursor::new(bytes), options);
    decoder.decode_headers().map_err(damaged_jpeg).map(|()| decoder)
}

fn jpeg<T: bytemuck::Pod + Default>(bytes: &[u8], space: ColorSpace, image: &mut Image<T>) -> Result<()> {
    // The decoder would paint the rest of a truncated image grey.
    if !looks_whole(bytes) {
        bail!("is truncated");
    }
    let mut decoder = jpeg_decoder(bytes, space)?;
    let (width, height) = decoder.dimensions().unwrap_or_default();
    check_size(width, height)?;
    image.reshape(width, height);
    decoder.decode_into(bytemuck::cast_slice_mut(image.pixels_mut())).map_err(damaged_jpeg)
}
