//! uvc
