//! Labelled hashes, and secrets from which keys are derived.

use std::fmt;

use hmac::{Hmac, KeyInit, Mac};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256, Sha512};
use subtle::ConstantTimeEq;
use zeroize::{ZeroizeOnDrop, Zeroizing};

use crate::format::raw;

/// SHA-256 of `label` and `parts`, each after its length. Every use has a label of its own.
pub(crate) fn hash(label: &str, parts: &[&[u8]]) -> [u8; 32] {
    let mut hasher = Sha256::new();
    frame(label, parts, |bytes| hasher.update(bytes));
    hasher.finalize().into()
}

/// The first `N` bytes of a hash.
pub(crate) fn shorten<const N: usize>(digest: &[u8; 32]) -> [u8; N] {
    const { assert!(N <= 32) };
    std::array::from_fn(|i| digest[i])
}

fn frame(label: &str, parts: &[&[u8]], mut update: impl FnMut(&[u8])) {
    for part in std::iter::once(label.as_bytes()).chain(parts.iter().copied()) {
        update(&(part.len() as u64).to_be_bytes());
        update(part);
    }
}

/// 32 secret bytes, which are wiped when dropped, compared in constant time and never printed.
#[derive(Clone, Serialize, Deserialize, ZeroizeOnDrop)]
pub(crate) struct Secret(#[serde(with = "raw")] [u8; 32]);

impl Secret {
    pub(crate) fn random() -> Self {
        Self(rand::random())
    }

    pub(crate) fn new(bytes: [u8; 32]) -> Self {
        Self(bytes)
    }

    pub(crate) fn expose(&self) -> &[u8; 32] {
        &self.0
    }

    /// HMAC-SHA-512 of `label` and `parts`, framed as in [`hash`].
    pub(crate) fn prf(&self, label: &str, parts: &[&[u8]]) -> Zeroizing<[u8; 64]> {
        // HMAC pads a short key with zeros to its block. Doing so here spares a fallible call.
        let mut key = Zeroizing::new([0; 128]);
        key[..32].copy_from_slice(&self.0);
        let mut mac = Hmac::<Sha512>::new((&*key).into());
        frame(label, parts, |bytes| mac.update(bytes));
        Zeroizing::new(mac.finalize().into_bytes().into())
    }

    /// The first half of [`prf`](Self::prf), as a key of its own.
    pub(crate) fn derive(&self, label: &str, parts: &[&[u8]]) -> Self {
        let wide = self.prf(label, parts);
        Self(std::array::from_fn(|i| wide[i]))
    }
}

impl PartialEq for Secret {
    fn eq(&self, other: &Self) -> bool {
        self.0.ct_eq(&other.0).into()
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<redacted>")
    }
}
