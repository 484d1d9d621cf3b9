//! What the paper's equations need of a group of prime order `q` with generator `g`.

use super::hash::Secret;
use super::values::Encoded;

pub(super) trait CyclicGroup: Send + Sync + 'static {
    /// An element that is known to be in the group.
    type Element;
    /// An exponent modulo `q`.
    type Scalar;
    /// An element, prepared for being raised to many powers.
    type Base: Send + Sync;

    /// How many new terms one call may handle on an async worker thread: about 300 µs of work.
    const INLINE_TERMS: usize;

    /// Reduces 512 bits modulo `q`, which leaves a bias below 2⁻²⁵⁰.
    fn reduce(&self, wide: &[u8; 64]) -> Self::Scalar;
    fn load(&self, secret: &Secret) -> Self::Scalar;
    fn save(&self, scalar: &Self::Scalar) -> Secret;
    fn add(&self, a: &Self::Scalar, b: &Self::Scalar) -> Self::Scalar;
    fn negate(&self, a: &Self::Scalar) -> Self::Scalar;
    fn times(&self, a: &Self::Scalar, b: &Self::Scalar) -> Self::Scalar;

    fn prepare(&self, element: Self::Element) -> Self::Base;
    fn pow_g(&self, exponent: &Self::Scalar) -> Self::Element;
    fn pow_base(&self, base: &Self::Base, exponent: &Self::Scalar) -> Self::Element;
    fn pow(&self, element: &Self::Element, exponent: &Self::Scalar) -> Self::Element;
    fn mul(&self, a: &Self::Element, b: &Self::Element) -> Self::Element;
    fn invert(&self, a: &Self::Element) -> Self::Element;

    fn encode(&self, element: &Self::Element) -> Encoded;
    /// Reads an element, if the bytes are the one encoding of a member of the group.
    fn decode(&self, bytes: &Encoded) -> Option<Self::Element>;
    /// Reads an element that the provider computed itself, where membership need not be tested.
    fn decode_own(&self, bytes: &Encoded) -> Option<Self::Element> {
        self.decode(bytes)
    }
}
