//! Reads the fields of a serialised message: packed little-endian as in ROS 1 and the containers, or aligned CDR.

use voxroam_core::error::{Result, bail};
use voxroam_core::geometry::Time;

pub struct Wire<'a> {
    bytes: &'a [u8],
    at: usize,
    /// The most that a field is aligned to.
    alignment: usize,
    big_endian: bool,
}

impl<'a> Wire<'a> {
    pub fn packed(bytes: &'a [u8]) -> Self {
        Self { bytes, at: 0, alignment: 1, big_endian: false }
    }

    /// Fields of at most four bytes each, with no header before them, as in DDS's own messages.
    pub fn aligned(bytes: &'a [u8], big_endian: bool) -> Self {
        Self { bytes, at: 0, alignment: 4, big_endian }
    }

    pub fn cdr(bytes: &'a [u8]) -> Result<Self> {
        match bytes {
            // Plain CDR, or its second version, which aligns to four bytes at most.
            [0, kind @ (0 | 1 | 6 | 7), _, _, bytes @ ..] => {
                Ok(Self { bytes, at: 0, alignment: if *kind < 2 { 8 } else { 4 }, big_endian: kind % 2 == 0 })
            }
            _ => bail!("is not CDR"),
        }
    }

    pub fn take(&mut self, length: usize) -> Result<&'a [u8]> {
        let Some(bytes) = self.rest().get(..length) else { bail!("is truncated") };
        self.at += length;
        Ok(bytes)
    }

    /// Bytes as they stand, whatever the byte order.
    pub fn octets<const N: usize>(&mut self) -> Result<[u8; N]> {
        self.take(N).map(|bytes| std::array::from_fn(|i| bytes[i]))
    }

    pub fn rest(&self) -> &'a [u8] {
        self.bytes.get(self.at..).unwrap_or_default()
    }

    /// A number's bytes, least significant first.
    fn number<const N: usize>(&mut self) -> Result<[u8; N]> {
        self.at = self.at.next_multiple_of(N.min(self.alignment));
        let bytes = self.take(N)?;
        Ok(std::array::from_fn(|i| bytes[if self.big_endian { N - 1 - i } else { i }]))
    }

    pub fn u16(&mut self) -> Result<u16> {
        self.number().map(u16::from_le_bytes)
    }

    pub fn u32(&mut self) -> Result<u32> {
        self.number().map(u32::from_le_bytes)
    }

    pub fn u64(&mut self) -> Result<u64> {
        self.number().map(u64::from_le_bytes)
    }

    pub fn size(&mut self) -> Result<usize> {
        Ok(self.u32()? as usize)
    }

    pub fn floats<const N: usize>(&mut self) -> Result<[f64; N]> {
        let mut values = [0.0; N];
        for value in &mut values {
            *value = f64::from_bits(self.u64()?);
        }
        Ok(values)
    }

    /// Bytes after their count.
    pub fn bytes(&mut self) -> Result<&'a [u8]> {
        self.size().and_then(|length| self.take(length))
    }

    pub fn text(&mut self) -> Result<&'a str> {
        let Ok(text) = std::str::from_utf8(self.bytes()?) else { bail!("has a name that is not text") };
        Ok(text.trim_end_matches('\0'))
    }

    pub fn time(&mut self) -> Result<Time> {
        Ok(Time::from_nanos(i64::from(self.u32()?) * 1_000_000_000 + i64::from(self.u32()?)))
    }

    /// A ROS header's stamp and frame.
    pub fn header(&mut self) -> Result<(Time, &'a str)> {
        if self.alignment == 1 {
            let _sequence = self.u32()?;
        }
        Ok((self.time()?, self.text()?.trim_start_matches('/')))
    }
}
