//! What this package's own command, benchmarks and fuzz targets need from inside the crate.
//!
//! It is not part of the API, and changes without notice.

#[cfg(feature = "cli")]
pub mod command;
pub mod fuzz;
pub mod measure;
#[cfg(feature = "cli")]
pub mod question;
