//! What this package's own command, tests, benchmarks and fuzz targets need from inside the crate.
//!
//! It is not part of the API, and changes without notice.

#[cfg(feature = "cli")]
pub mod command;
pub mod fuzz;
pub mod measure;
#[cfg(feature = "cli")]
pub mod question;
pub mod reference;

pub use crate::admin::review::Review;
