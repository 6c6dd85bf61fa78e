//! Writes the fields of a message as little-endian CDR, in which each number is aligned to its own size.

/// The encapsulation headers of a plain message and of a parameter list.
const PLAIN: [u8; 4] = [0, 1, 0, 0];
const PARAMETER_LIST: [u8; 4] = [0, 3, 0, 0];
/// The id that ends a parameter list.
pub(crate) const SENTINEL: u16 = 1;

#[derive(Default)]
pub(crate) struct Encoder {
    pub bytes: Vec<u8>,
    /// Where alignment counts from.
    origin: usize,
}

impl Encoder {
    pub fn message() -> Self {
        Self { bytes: PLAIN.into(), origin: PLAIN.len() }
    }

    pub fn parameter_list() -> Self {
        Self { bytes: PARAMETER_LIST.into(), origin: PARAMETER_LIST.len() }
    }

    pub fn align(&mut self, size: usize) -> &mut Self {
        self.bytes.resize(self.origin + (self.bytes.len() - self.origin).next_multiple_of(size), 0);
        self
    }

    pub fn octets(&mut self, bytes: &[u8]) -> &mut Self {
        self.bytes.extend_from_slice(bytes);
        self
    }

    pub fn u16(&mut self, value: u16) -> &mut Self {
        self.align(2).octets(&value.to_le_bytes())
    }

    pub fn u32(&mut self, value: u32) -> &mut Self {
        self.align(4).octets(&value.to_le_bytes())
    }

    pub fn size(&mut self, value: usize) -> &mut Self {
        self.u32(value as u32)
    }

    pub fn singles(&mut self, values: &[f32]) -> &mut Self {
        values.iter().fold(self, |out, value| out.u32(value.to_bits()))
    }

    pub fn doubles(&mut self, values: &[f64]) -> &mut Self {
        values.iter().fold(self, |out, value| out.align(8).octets(&value.to_le_bytes()))
    }

    /// Bytes after their count.
    pub fn blob(&mut self, bytes: &[u8]) -> &mut Self {
        self.size(bytes.len()).octets(bytes)
    }

    /// A zero would end the text early, which Fast DDS refuses, so it is cut there.
    pub fn text(&mut self, text: &str) -> &mut Self {
        let text = text.split('\0').next().unwrap_or_default();
        self.size(text.len() + 1).octets(text.as_bytes()).octets(&[0])
    }

    /// An id, the length of what `write` adds, and that: the shape of a parameter and of a submessage.
    pub fn item(&mut self, id: u16, write: impl FnOnce(&mut Self) -> &mut Self) -> &mut Self {
        let start = self.u16(id).u16(0).bytes.len();
        let length = write(self).align(4).bytes.len() - start;
        self.bytes[start - 2..start].copy_from_slice(&(length as u16).to_le_bytes());
        self
    }

    pub fn end_list(&mut self) -> Vec<u8> {
        self.u16(SENTINEL).u16(0).finish()
    }

    pub fn finish(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.align(4).bytes)
    }
}
