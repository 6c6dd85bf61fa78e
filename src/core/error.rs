//! The one error type: a sentence that names the thing, the cause and, where there is one, the next step.

use std::fmt::{self, Display};

/// Why an operation failed, in words meant for the user.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error(String);

/// A result that fails with [`Error`].
pub type Result<T> = std::result::Result<T, Error>;

impl Error {
    #[doc(hidden)]
    pub fn new(message: impl Into<String>) -> Self {
        Self(message.into())
    }
}

impl Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Error {}

/// Returns early with a formatted [`Error`].
#[macro_export]
macro_rules! bail {
    ($($message:tt)*) => {
        return Err($crate::error::Error::new(format!($($message)*)))
    };
}
pub use crate::bail;

/// Puts the thing that was being worked on in front of a cause.
pub trait Context<T> {
    fn context<D: Display>(self, thing: impl FnOnce() -> D) -> Result<T>;
}

impl<T, E: Display> Context<T> for std::result::Result<T, E> {
    fn context<D: Display>(self, thing: impl FnOnce() -> D) -> Result<T> {
        self.map_err(|cause| Error(format!("{}: {cause}", thing())))
    }
}
