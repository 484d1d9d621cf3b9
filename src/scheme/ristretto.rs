//! ristretto255, written multiplicatively as the paper is.

use curve25519_dalek::Scalar;
use curve25519_dalek::ristretto::{CompressedRistretto, RistrettoBasepointTable, RistrettoPoint};
use zeroize::Zeroizing;

use super::group::CyclicGroup;
use super::hash::Secret;
use super::values::Encoded;

pub(super) struct Ristretto;

impl CyclicGroup for Ristretto {
    type Element = RistrettoPoint;
    type Scalar = Zeroizing<Scalar>;
    type Base = Box<RistrettoBasepointTable>;

    const INLINE_TERMS: usize = 6;

    fn reduce(&self, wide: &[u8; 64]) -> Self::Scalar {
        Scalar::from_bytes_mod_order_wide(wide).into()
    }

    fn load(&self, secret: &Secret) -> Self::Scalar {
        Scalar::from_bytes_mod_order(*secret.expose()).into()
    }

    fn save(&self, scalar: &Self::Scalar) -> Secret {
        Secret::new(scalar.to_bytes())
    }

    fn add(&self, a: &Self::Scalar, b: &Self::Scalar) -> Self::Scalar {
        (**a + **b).into()
    }

    fn negate(&self, a: &Self::Scalar) -> Self::Scalar {
        (-**a).into()
    }

    fn times(&self, a: &Self::Scalar, b: &Self::Scalar) -> Self::Scalar {
        (**a * **b).into()
    }

    fn prepare(&self, element: RistrettoPoint) -> Self::Base {
        Box::new(RistrettoBasepointTable::create(&element))
    }

    fn pow_g(&self, exponent: &Self::Scalar) -> RistrettoPoint {
        RistrettoPoint::mul_base(exponent)
    }

    fn pow_base(&self, base: &Self::Base, exponent: &Self::Scalar) -> RistrettoPoint {
        &**base * &**exponent
    }

    fn pow(&self, element: &RistrettoPoint, exponent: &Self::Scalar) -> RistrettoPoint {
        element * **exponent
    }

    fn mul(&self, a: &RistrettoPoint, b: &RistrettoPoint) -> RistrettoPoint {
        a + b
    }

    fn invert(&self, a: &RistrettoPoint) -> RistrettoPoint {
        -a
    }

    fn encode(&self, element: &RistrettoPoint) -> Encoded {
        Encoded::Short(element.compress().to_bytes())
    }

    fn decode(&self, bytes: &Encoded) -> Option<RistrettoPoint> {
        CompressedRistretto::from_slice(bytes.as_bytes()).ok()?.decompress()
    }
}
