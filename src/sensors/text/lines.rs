//! Text as a stream of lines: UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, and any line ending.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::{Path, PathBuf};
use voxroam_core::error::{Context, Result, bail};

/// Bytes. The longest real lines, with two paths, are a few hundred.
const MAX_LINE: usize = 64 << 10;
/// Bytes of a file that is read whole. Settings and calibrations are a few thousand.
const MAX_FILE: usize = 1 << 20;
/// What Windows-1252 has at 0x80 to 0x9F. Elsewhere it agrees with Unicode.
const WINDOWS_1252: &str = "€\u{81}‚ƒ„…†‡ˆ‰Š‹Œ\u{8d}Ž\u{8f}\u{90}‘’“”•–—˜™š›œ\u{9d}žŸ";

/// Reads a small file whole, as UTF-8 with `\n` line ends and no byte-order mark.
///
/// A legacy code page cannot be told from its neighbours, so it is accepted in `#` comments only.
pub fn read(path: &Path) -> Result<String> {
    read_whole(path, false)
}

/// Like [`read`], for a file whose meaning is all in ASCII, so that a wrong guess at a code page does no harm.
pub fn read_lossy(path: &Path) -> Result<String> {
    read_whole(path, true)
}

fn read_whole(path: &Path, may_guess: bool) -> Result<String> {
    let (mut lines, mut text) = (Lines::open(path)?, String::new());
    while lines.advance()? {
        let before_comment = lines.text.split('#').next().unwrap_or_default();
        if lines.guessed && !may_guess && !before_comment.is_ascii() {
            bail!("{}: the text is in a legacy code page. Save the file as UTF-8", lines.place());
        }
        text.push_str(&lines.text);
        text.push('\n');
        if text.len() > MAX_FILE {
            bail!("{} is over the limit of {} MiB. Is it the right file?", path.display(), MAX_FILE >> 20);
        }
    }
    Ok(text)
}

/// A text file, read a line at a time in constant memory.
pub struct Lines {
    path: PathBuf,
    reader: BufReader<File>,
    /// Bytes in a code unit: 1, 2 or 4.
    unit: usize,
    big_endian: bool,
    after_return: bool,
    bytes: Vec<u8>,
    /// The line was not UTF-8, and was taken for Windows-1252.
    guessed: bool,
    /// The current line, without its ending.
    pub text: String,
    /// The current line's number, from 1.
    pub number: u64,
    /// Whether the current line had an ending. One without may have been cut short.
    pub whole: bool,
}

impl Lines {
    pub fn open(path: &Path) -> Result<Self> {
        let mut reader = BufReader::new(File::open(path).context(|| path.display())?);
        let (unit, big_endian) = match reader.fill_buf().context(|| path.display())? {
            [0xFF, 0xFE, 0, 0, ..] => (4, false),
            [0, 0, 0xFE, 0xFF, ..] => (4, true),
            [0xFF, 0xFE, ..] | [1..=127, 0, 1..=127, 0, ..] => (2, false),
            [0xFE, 0xFF, ..] | [0, 1..=127, 0, 1..=127, ..] => (2, true),
            [b'P', b'K', 3, 4, ..] | [0xD0, 0xCF, 0x11, 0xE0, ..] => {
                bail!("{} is a spreadsheet or an archive, not text. Save it as CSV", path.display())
            }
            _ => (1, false),
        };
        Ok(Self {
            path: path.to_owned(),
            reader,
            unit,
            big_endian,
            after_return: false,
            bytes: Vec::new(),
            guessed: false,
            text: String::new(),
            number: 0,
            whole: true,
        })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The file and the line, to start a message with.
    pub fn place(&self) -> String {
        format!("{} line {}", self.path.display(), self.number)
    }

    /// Moves to the next line. False at the end of the file.
    pub fn advance(&mut self) -> Result<bool> {
        self.bytes.clear();
        self.text.clear();
        self.whole = false;
        self.number += 1;
        let mut zeros = 0;
        while let Some(code) = self.code().context(|| self.path.display())? {
            let after_return = std::mem::replace(&mut self.after_return, code == 13);
            match code {
                10 if after_return => {}
                10 | 13 => {
                    self.whole = true;
                    break;
                }
                // A power cut leaves a file's tail as zeros, and DOS ends a file with Ctrl-Z.
                0 | 26 => zeros += 1,
                _ if self.unit == 1 => self.bytes.push(code as u8),
                _ => self.bytes.extend(char::from_u32(code).unwrap_or('\u{fffd}').encode_utf8(&mut [0; 4]).bytes()),
            }
            if self.bytes.len() > MAX_LINE || zeros > 16 * MAX_FILE {
                bail!("{}: the line is over the limit of {} KiB. Is this a text file?", self.place(), MAX_LINE >> 10);
            }
        }
        let bytes = self.bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&self.bytes);
        match std::str::from_utf8(bytes) {
            Ok(text) => self.text.push_str(text),
            Err(_) => self.text.extend(bytes.iter().map(|&byte| match byte {
                0x80..0xA0 => WINDOWS_1252.chars().nth(usize::from(byte - 0x80)).unwrap_or('?'),
                _ => char::from(byte),
            })),
        }
        self.guessed = self.text.len() != bytes.len();
        Ok(self.whole || !self.text.is_empty())
    }

    /// The next byte of UTF-8, or the next character of a wider encoding.
    fn code(&mut self) -> io::Result<Option<u32>> {
        Ok(match self.code_unit()? {
            Some(high @ 0xD800..0xDC00) => self.code_unit()?.map(|low| 0x10000 + ((high & 0x3FF) << 10 | low & 0x3FF)),
            other => other,
        })
    }

    #[inline]
    fn code_unit(&mut self) -> io::Result<Option<u32>> {
        if let (1, Some(&byte)) = (self.unit, self.reader.buffer().first()) {
            self.reader.consume(1);
            return Ok(Some(byte.into()));
        }
        let mut bytes = [0; 4];
        match self.reader.read_exact(&mut bytes[..self.unit]) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => return Ok(None),
            other => other?,
        }
        if self.big_endian {
            bytes[..self.unit].reverse();
        }
        Ok(Some(u32::from_le_bytes(bytes)))
    }
}
