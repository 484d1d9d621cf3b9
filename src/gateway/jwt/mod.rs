//! Checks a user's bearer token against a file of keys, an issuer and an audience.

mod backend;

use std::path::Path;
use std::sync::Arc;

use jsonwebtoken::jwk::{Jwk, KeyOperations, PublicKeyUse};
use jsonwebtoken::{Algorithm, DecodingKey, Validation};
use serde::Deserialize;
use serde_json::value::RawValue;

use super::followed::Followed;
use crate::error::{Error, Result};

/// How far the issuer's clock may be from ours, in seconds.
const LEEWAY: u64 = 10;

pub(crate) struct Verifier {
    keys: Followed<Vec<Key>>,
    validation: Validation,
}

/// Those of a token that has been verified: a JSON object.
#[derive(Clone)]
pub(super) struct Claims(pub(super) Arc<RawValue>);

struct Key {
    id: Option<String>,
    /// The key says how it may be used, and never the token.
    algorithms: Vec<Algorithm>,
    key: DecodingKey,
}

impl Verifier {
    /// `jwks` is a JSON Web Key Set, and is read again when it changes.
    pub(crate) async fn new(jwks: &Path, issuer: &str, audience: &str) -> Result<Self> {
        backend::install();
        let mut validation = Validation::default();
        validation.set_required_spec_claims(&["exp", "iss", "aud", "sub"]);
        validation.set_issuer(&[issuer]);
        validation.set_audience(&[audience]);
        (validation.validate_nbf, validation.leeway) = (true, LEEWAY);
        Ok(Self { keys: Followed::start(jwks, read_keys).await?, validation })
    }

    /// The token's subject and claims. An error quotes nothing of the token.
    pub(super) fn verify(&self, token: &[u8]) -> Result<(String, Claims)> {
        #[derive(Deserialize)]
        struct Named {
            sub: String,
        }

        let malformed = || Error::invalid("the token is not a well-formed JWT");
        let header = jsonwebtoken::decode_header(token).map_err(|_| malformed())?;
        let validation = Validation { algorithms: vec![header.alg], ..self.validation.clone() };
        let mut failure = Error::invalid("no key has the token's id and algorithm");
        for Key { id, algorithms, key } in self.keys.current().iter() {
            let is_other = id.is_some() && header.kid.is_some() && *id != header.kid;
            if is_other || !algorithms.contains(&header.alg) {
                continue;
            }
            match jsonwebtoken::decode::<Box<RawValue>>(token, key, &validation) {
                Ok(token) => {
                    let Named { sub } =
                        serde_json::from_str(token.claims.get()).map_err(|_| malformed())?;
                    return Ok((sub, Claims(token.claims.into())));
                }
                Err(error) => match error.kind() {
                    jsonwebtoken::errors::ErrorKind::Json(_) => failure = malformed(),
                    kind => failure = Error::invalid(format!("the token is refused: {kind:?}")),
                },
            }
        }
        Err(failure)
    }
}

/// A set may also hold keys for encryption, or of kinds that are not supported. Those are passed over.
fn read_keys(bytes: &[u8]) -> Result<Vec<Key>, String> {
    #[derive(Deserialize)]
    struct Set {
        keys: Vec<serde_json::Value>,
    }

    let Set { keys } = serde_json::from_slice(bytes).map_err(|error| {
        // Without the error's message, which may quote a value.
        format!("line {}, column {}: this is not a JSON Web Key Set", error.line(), error.column())
    })?;
    let usable = Vec::from_iter(keys.into_iter().filter_map(read_key));
    if usable.is_empty() {
        return Err("it has no key that can check a signature".into());
    }
    Ok(usable)
}

fn read_key(json: serde_json::Value) -> Option<Key> {
    let jwk: Jwk = serde_json::from_value(json).ok()?;
    let (key, common) = (DecodingKey::from_jwk(&jwk).ok()?, jwk.common);
    let mut algorithms = key.family().algorithms().to_vec();
    algorithms.retain(|known| common.key_algorithm.is_none_or(|only| only == (*known).into()));
    let verifies = common.public_key_use.is_none_or(|only| only == PublicKeyUse::Signature)
        && common.key_operations.is_none_or(|allowed| allowed.contains(&KeyOperations::Verify));
    (verifies && !algorithms.is_empty()).then_some(Key { id: common.key_id, algorithms, key })
}
