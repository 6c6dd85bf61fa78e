//! The checksum that every robot can take: that of POSIX `cksum`.

use std::io::{self, Read};

/// A CRC with the most significant bit first, over the bytes and then their count.
pub(super) fn cksum(mut source: impl Read) -> io::Result<u32> {
    // Mirroring every byte and the result turns it into the common CRC-32, for which there is fast code.
    let (mut hasher, mut buffer, mut total) = (crc32fast::Hasher::new_with_initial(!0), vec![0; 1 << 16], 0u64);
    while let count @ 1.. = source.read(&mut buffer)? {
        buffer[..count].iter_mut().for_each(|byte| *byte = byte.reverse_bits());
        hasher.update(&buffer[..count]);
        total += count as u64;
    }
    hasher.update(&total.to_le_bytes().map(u8::reverse_bits)[..8 - total.leading_zeros() as usize / 8]);
    Ok(hasher.finalize().reverse_bits())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cksum_gives_the_standard_values() {
        assert_eq!((cksum(&b""[..]).unwrap(), cksum(&b"123456789"[..]).unwrap()), (4_294_967_295, 930_766_865));
    }
}
