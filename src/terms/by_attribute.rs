//! A map from attributes that is built once, and then only read.
//!
//! Ids are long, and a `HashMap` would read each twice. This finds an attribute by its
//! [digest](Attribute::digest). Those that it holds are a policy's, so no request can make them collide.

use smallvec::SmallVec;

use crate::xacml::attribute::Attribute;

/// In the order of the digests.
pub(super) struct ByAttribute<T> {
    digests: SmallVec<[u32; 16]>,
    pairs: Box<[(Attribute, T)]>,
}

impl<T> ByAttribute<T> {
    pub(super) fn new(pairs: impl IntoIterator<Item = (Attribute, T)>) -> Self {
        let mut pairs = Box::from_iter(pairs);
        pairs.sort_unstable_by_key(|(attribute, _)| attribute.digest());
        Self { digests: pairs.iter().map(|(attribute, _)| attribute.digest()).collect(), pairs }
    }

    #[inline]
    pub(super) fn get(&self, attribute: &Attribute) -> Option<&T> {
        let first = self.digests.partition_point(|digest| *digest < attribute.digest());
        self.pairs[first..]
            .iter()
            .take_while(|(other, _)| other.digest() == attribute.digest())
            .find_map(|(other, value)| (other == attribute).then_some(value))
    }

    pub(super) fn attributes(&self) -> impl ExactSizeIterator<Item = &Attribute> {
        self.pairs.iter().map(|(attribute, _)| attribute)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::xacml::category::{ACTION, ENVIRONMENT, RESOURCE, SUBJECT};

    #[test]
    fn attributes_of_one_digest_are_told_apart() {
        let categories = [SUBJECT, ACTION, RESOURCE, ENVIRONMENT, "urn:b", "urn:a", "urn:aa"];
        let ids =
            ["role", "", "name", "a", "rank", "roles", "a-name-that-is-too-long-to-be-inline"];
        let all = categories.map(|category| ids.map(|id| Attribute::new(category, id))).concat();
        for step in 1..=3 {
            let map = ByAttribute::new(all.iter().cloned().zip(0..).step_by(step));
            for (attribute, i) in all.iter().zip(0..) {
                assert_eq!(map.get(attribute), (i % step == 0).then_some(&i), "{attribute:?}");
            }
        }
    }
}
