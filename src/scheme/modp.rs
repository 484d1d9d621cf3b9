//! The paper's group: the subgroup of order `q` in Z*p.
//!
//! num-bigint is not constant time and does not wipe its buffers.

use num_bigint::BigUint;
use num_traits::{One, Zero};
use serde::{Deserialize, Serialize};

use super::group::CyclicGroup;
use super::hash::Secret;
use super::values::Encoded;
use crate::error::{Error, Result};

const P_BITS: u64 = 2048;
const MAX_P_BITS: u64 = 8192;
const Q_BITS: u64 = 256;

/// `p`, `q` and `g`, big-endian.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct ModpParams {
    p: Encoded,
    q: Encoded,
    g: Encoded,
}

impl ModpParams {
    /// Draws a prime `q`, then a prime `p ≡ 1 (mod 2q)`, then `g = a^((p-1)/q) ≠ 1`.
    pub(super) fn generate() -> Result<Self> {
        let q = glass_pumpkin::prime::new(Q_BITS as usize).map_err(Error::unavailable)?;
        let step = &q << 1u8;
        let p = loop {
            let mut start = random_below_p();
            start.set_bit(P_BITS - 1, true);
            let p = &start - &start % &step + 1u8;
            if p.bits() == P_BITS && glass_pumpkin::prime::strong_check(&p) {
                break p;
            }
        };
        let cofactor = (&p - 1u8) / &q;
        let g = loop {
            let g = random_below_p().modpow(&cofactor, &p);
            if g > BigUint::one() {
                break g;
            }
        };
        let [p, q, g] = [p, q, g].map(|n| n.to_bytes_be().as_slice().into());
        Ok(Self { p, q, g })
    }
}

fn random_below_p() -> BigUint {
    BigUint::from_bytes_be(&rand::random::<[u8; P_BITS as usize / 8]>()) >> 1u8
}

pub(super) struct Modp {
    p: BigUint,
    q: BigUint,
    g: BigUint,
    /// The length of every encoded element.
    width: usize,
}

impl Modp {
    /// Checks sizes and the order of `g`. That `p` and `q` are prime is the authority's word.
    pub(super) fn new(params: &ModpParams) -> Result<Self> {
        let [p, q, g] =
            [&params.p, &params.q, &params.g].map(|n| BigUint::from_bytes_be(n.as_bytes()));
        let sound = (P_BITS..=MAX_P_BITS).contains(&p.bits())
            && q.bits() == Q_BITS
            && ((&p - 1u8) % (&q << 1u8)).is_zero()
            && g > BigUint::one()
            && g < p
            && g.modpow(&q, &p).is_one();
        if !sound {
            return Err(Error::invalid(
                "the parameters do not describe a subgroup of order q in Z*p",
            ));
        }
        Ok(Self { width: p.bits().div_ceil(8) as usize, p, q, g })
    }
}

impl CyclicGroup for Modp {
    type Element = BigUint;
    type Scalar = BigUint;
    type Base = BigUint;

    const INLINE_TERMS: usize = 0;

    fn reduce(&self, wide: &[u8; 64]) -> BigUint {
        BigUint::from_bytes_le(wide) % &self.q
    }

    fn load(&self, secret: &Secret) -> BigUint {
        BigUint::from_bytes_le(secret.expose()) % &self.q
    }

    fn save(&self, scalar: &BigUint) -> Secret {
        let bytes = scalar.to_bytes_le();
        Secret::new(std::array::from_fn(|i| bytes.get(i).copied().unwrap_or(0)))
    }

    fn add(&self, a: &BigUint, b: &BigUint) -> BigUint {
        (a + b) % &self.q
    }

    fn negate(&self, a: &BigUint) -> BigUint {
        (&self.q - a) % &self.q
    }

    fn times(&self, a: &BigUint, b: &BigUint) -> BigUint {
        a * b % &self.q
    }

    fn prepare(&self, element: BigUint) -> BigUint {
        element
    }

    fn pow_g(&self, exponent: &BigUint) -> BigUint {
        self.pow(&self.g, exponent)
    }

    fn pow_base(&self, base: &BigUint, exponent: &BigUint) -> BigUint {
        self.pow(base, exponent)
    }

    fn pow(&self, element: &BigUint, exponent: &BigUint) -> BigUint {
        element.modpow(exponent, &self.p)
    }

    fn mul(&self, a: &BigUint, b: &BigUint) -> BigUint {
        a * b % &self.p
    }

    /// `a^(q-1)`, since `a^q = 1`.
    fn invert(&self, a: &BigUint) -> BigUint {
        self.pow(a, &(&self.q - 1u8))
    }

    fn encode(&self, element: &BigUint) -> Encoded {
        let mut bytes = element.to_bytes_le();
        bytes.resize(self.width, 0);
        bytes.reverse();
        bytes.as_slice().into()
    }

    fn decode(&self, bytes: &Encoded) -> Option<BigUint> {
        self.decode_own(bytes).filter(|element| self.pow(element, &self.q).is_one())
    }

    fn decode_own(&self, bytes: &Encoded) -> Option<BigUint> {
        let bytes = bytes.as_bytes();
        (bytes.len() == self.width).then(|| BigUint::from_bytes_be(bytes)).filter(|n| *n < self.p)
    }
}
