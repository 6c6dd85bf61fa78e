//! The one error type: a kind for programs, and for people a sentence that names the thing, the cause and, where
//! there is one, the next step.

use rustix::io::Errno;
use std::any::Any;
use std::fmt::{self, Display};
use std::io;

/// What sort of failure an [`Error`] is, for a caller that must decide what to do next.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A frame, a setting, an argument or the contents of a file cannot be used. Trying again will not help.
    InvalidInput,
    /// A map, file or folder is not there.
    NotFound,
    /// A map or other files are in the way, and would have been overwritten.
    AlreadyExists,
    /// The disk, or the user's quota on it, has no room.
    DiskFull,
    /// Reading, writing or a connection failed for another reason, such as a bad card or missing permission.
    Io,
    /// A camera, IMU, autopilot or GPU is missing, was lost or does not work.
    Device,
    /// Stored bytes of the map have changed. `voxroam check --repair` saves the rest.
    DamagedMap,
    /// A newer release wrote the map. It was left untouched.
    NewerMap,
    /// Another process or task holds the map, device or service. Trying again later may help.
    Busy,
    /// The memory budget is too small, or the system has no memory or threads to give.
    OutOfMemory,
    /// What was asked of is not running: it has not started, has finished, or stopped after an earlier error.
    Stopped,
    /// A fault in voxroam itself. Please report it.
    Internal,
}

impl ErrorKind {
    #[doc(hidden)]
    pub fn of_io(error: &io::Error) -> Self {
        use io::ErrorKind as Io;
        match error.kind() {
            Io::StorageFull | Io::QuotaExceeded | Io::FileTooLarge => Self::DiskFull,
            Io::NotFound => Self::NotFound,
            Io::AlreadyExists => Self::AlreadyExists,
            Io::ResourceBusy | Io::AddrInUse | Io::WouldBlock => Self::Busy,
            Io::OutOfMemory => Self::OutOfMemory,
            Io::InvalidInput | Io::InvalidData | Io::UnexpectedEof | Io::IsADirectory | Io::NotADirectory => {
                Self::InvalidInput
            }
            _ if matches!(Errno::from_io_error(error), Some(Errno::NODEV | Errno::NXIO)) => Self::Device,
            _ => Self::Io,
        }
    }

    /// Any cause that is neither ours nor the system's comes from a parser.
    fn of_cause(cause: &dyn Any) -> Self {
        let system = || cause.downcast_ref::<io::Error>().map(Self::of_io);
        let call = || cause.downcast_ref::<Errno>().map(|errno| Self::of_io(&(*errno).into()));
        cause.downcast_ref::<Error>().map(Error::kind).or_else(system).or_else(call).unwrap_or(Self::InvalidInput)
    }
}

/// Why an operation failed. It displays as words meant for the user.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error {
    kind: ErrorKind,
    message: String,
}

/// A result that fails with [`Error`].
pub type Result<T> = std::result::Result<T, Error>;

impl Error {
    /// An error of the kind [`ErrorKind::InvalidInput`].
    #[doc(hidden)]
    pub fn new(message: impl Into<String>) -> Self {
        Self::of(ErrorKind::InvalidInput, message)
    }

    #[doc(hidden)]
    pub fn of(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into() }
    }

    /// What sort of failure this is.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }
}

impl Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}

/// Returns early with a formatted [`Error`]: `bail!(Busy: "...")`, or just `bail!("...")` for invalid input.
#[macro_export]
macro_rules! bail {
    ($kind:ident: $($message:tt)*) => {
        return Err($crate::error::Error::of($crate::error::ErrorKind::$kind, format!($($message)*)))
    };
    ($($message:tt)*) => {
        return Err($crate::error::Error::new(format!($($message)*)))
    };
}
pub use crate::bail;

/// Puts the thing that was being worked on in front of a cause.
pub trait Context<T> {
    /// The kind follows from the cause.
    fn context<D: Display>(self, thing: impl FnOnce() -> D) -> Result<T>;

    /// For a cause that does not tell its kind.
    fn context_as<D: Display>(self, kind: ErrorKind, thing: impl FnOnce() -> D) -> Result<T>;
}

impl<T, E: Display + 'static> Context<T> for std::result::Result<T, E> {
    fn context<D: Display>(self, thing: impl FnOnce() -> D) -> Result<T> {
        self.map_err(|cause| Error::of(ErrorKind::of_cause(&cause), format!("{}: {cause}", thing())))
    }

    fn context_as<D: Display>(self, kind: ErrorKind, thing: impl FnOnce() -> D) -> Result<T> {
        self.map_err(|cause| Error::of(kind, format!("{}: {cause}", thing())))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cause_keeps_its_kind_through_any_context() {
        for (errno, kind) in [
            (Errno::NOSPC, ErrorKind::DiskFull),
            (Errno::DQUOT, ErrorKind::DiskFull),
            (Errno::IO, ErrorKind::Io),
            (Errno::ROFS, ErrorKind::Io),
            (Errno::NODEV, ErrorKind::Device),
            (Errno::BUSY, ErrorKind::Busy),
            (Errno::NOENT, ErrorKind::NotFound),
        ] {
            let twice = Err::<(), _>(io::Error::from(errno)).context(|| "file").context(|| "job").unwrap_err();
            assert!(twice.kind() == kind && twice.to_string().starts_with("job: file: "), "{twice:?}");
            assert_eq!(Err::<(), _>(errno).context(|| "call").unwrap_err().kind(), kind);
        }
        assert_eq!("x".parse::<u8>().context(|| "a number").unwrap_err().kind(), ErrorKind::InvalidInput);
    }
}
