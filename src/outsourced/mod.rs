//! The paper's whole architecture: the provider holds the data, the layer and the decision point,
//! and can read none of it.
//!
//! 1. A [`RequesterLayer`] in an HTTP client tells the [`Pip`] what it wants to do.
//! 2. The PIP authenticates it, seals the attributes, and signs a short-lived ticket for exactly
//!    that request.
//! 3. The requester seals subject, action and target, and sends them with the ticket to an opaque
//!    path at the provider.
//! 4. There a [`KeylessLayer`] hands all of it to the decision point, and calls the inner service
//!    only on Permit.
//!
//! The subject is the name of the requester's key, the action is the method, and the target is the
//! path that the requester's application asked for. `examples/outsourced.rs` runs all three parties.

mod keyless;
mod pip;
mod requester;
#[cfg(test)]
mod tests;
mod wire;

pub use self::keyless::{Keyless, KeylessLayer};
pub use self::pip::Pip;
pub use self::requester::{Requester, RequesterLayer};
