//! The keys of the trusted side. The provider's modules may not import this one.

use super::hash::Secret;

/// The paper's `MSK = (x, s)`.
#[derive(Clone, Debug)]
pub(crate) struct MasterKey {
    pub(crate) x: Secret,
    pub(crate) s: Secret,
}

/// The paper's `K_u = (x1, s)`.
#[derive(Clone, Debug)]
pub(crate) struct UserKey {
    pub(crate) x1: Secret,
    pub(crate) s: Secret,
}
