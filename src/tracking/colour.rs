//! A frame's colour, kept in the form that costs least until the frame turns out to be a keyframe.

use voxroam_compute::cpu::resample;
use voxroam_core::geometry::{EncodedColour, Frame, Image, Time};

#[derive(Default)]
pub(crate) struct Colour {
    /// At half the working size. Unused while there is a `file`.
    thumbnail: Image<u32>,
    /// Without its grey image.
    file: Option<EncodedColour>,
    /// How many of the frame's pixels make one of the thumbnail, along each axis.
    step: usize,
    time: Time,
}

/// A file's image. One that proves to be damaged only now is empty.
pub(crate) fn decode(file: &EncodedColour, time: Time) -> Image<[u8; 3]> {
    let mut image = Image::default();
    if let Err(fault) = (file.decode)(&file.bytes, &mut image) {
        log::warn!("the colour image at {time} s {fault}, so its keyframe has no colour");
        image.reshape(0, 0);
    }
    image
}

impl Colour {
    pub(crate) fn fill(&mut self, frame: &Frame, reduction: usize) {
        (self.step, self.time) = (2 * reduction, frame.time);
        self.set_image(&frame.colour);
        self.set_file(frame.encoded_colour.as_ref());
    }

    /// Takes the image of the frame that it was filled from.
    pub(crate) fn set_image(&mut self, image: &Image<[u8; 3]>) {
        resample::thumbnail_of(image, self.step, &mut self.thumbnail);
        self.file.take_if(|_| !image.is_empty());
    }

    pub(crate) fn copy_from(&mut self, other: &Self) {
        (self.step, self.time) = (other.step, other.time);
        self.thumbnail.copy_from(&other.thumbnail);
        self.set_file(other.file.as_ref());
    }

    /// Cb and Cr for a working image of this size.
    pub(crate) fn chroma(&self, width: usize, height: usize) -> Image<[u8; 2]> {
        let (mut decoded, mut chroma) = (Image::default(), Image::default());
        self.file.iter().for_each(|file| resample::thumbnail_of(&decode(file, self.time), self.step, &mut decoded));
        resample::chroma_of(if self.file.is_some() { &decoded } else { &self.thumbnail }, &mut chroma);
        if chroma.is_empty() { Image::from_fn(width / 2, height / 2, |_, _| [128; 2]) } else { chroma }
    }

    fn set_file(&mut self, file: Option<&EncodedColour>) {
        let mut bytes = self.file.take().map(|own| own.bytes).unwrap_or_default();
        self.file = file.map(|file| {
            bytes.clone_from(&file.bytes);
            EncodedColour { bytes, grey: Image::default(), decode: file.decode }
        });
    }
}
