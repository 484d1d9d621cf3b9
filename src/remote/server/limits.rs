//! What keeps one client from starving the rest.

use std::num::NonZeroU32;
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use governor::{Quota, RateLimiter};
use http_body::Body as _;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use tokio::time::Instant;

use crate::error::{Error, ErrorKind, Result};
use crate::provider::Throttle;

/// A body may take a second longer for each so many bytes that have arrived.
const LEAST_BYTES_A_SECOND: u64 = 64 << 10;

/// The server's limits. Change the fields of [`Limits::default`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Limits {
    /// Bytes in a request's body; 8 MiB.
    pub body_bytes: usize,
    /// Bytes in a deployment, a rotation, a fetch or a trim, which no application sends; 2 GiB.
    pub deployment_bytes: usize,
    /// Trapdoors in one decision; 8192.
    pub trapdoors: usize,
    /// Decisions in one batch; 1000.
    pub batch: usize,
    /// Trapdoors a second, for each key, that are not in the cache; 50,000, which is about what
    /// two cores can turn into tokens.
    pub new_terms_per_second: u32,
    /// Open connections; 900, which fits the usual limit on descriptors.
    pub connections: usize,
    /// Open connections from one IP address; 256.
    pub connections_per_peer: usize,
    /// For a TLS handshake, for a request's head, between requests, and for a body or an answer to
    /// stall; 10 s.
    pub read_timeout: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            body_bytes: 8 << 20,
            deployment_bytes: 2 << 30,
            trapdoors: 8192,
            batch: 1000,
            new_terms_per_second: 50_000,
            connections: 900,
            connections_per_peer: 256,
            read_timeout: Duration::from_secs(10),
        }
    }
}

impl Limits {
    /// A token bucket for each key. It holds enough for the largest request, which could otherwise
    /// never be decided.
    pub(super) fn throttle(&self) -> Result<Throttle> {
        let rate = NonZeroU32::new(self.new_terms_per_second)
            .ok_or_else(|| Error::invalid("the rate of new terms must be above zero"))?;
        let limiter = RateLimiter::keyed(
            Quota::per_second(rate).allow_burst(count(self.trapdoors).max(rate)),
        );
        Ok(Box::new(move |key, terms| {
            matches!(limiter.check_key_n(&key, count(terms)), Ok(Ok(())))
        }))
    }

    /// Reads a body of at most `most` bytes from a sender that keeps up the least pace.
    pub(crate) async fn read(&self, body: &mut Incoming, most: usize) -> Result<Bytes> {
        let too_large = || {
            Error::new(
                ErrorKind::TooLarge,
                format!("the body is larger than the limit of {most} bytes"),
            )
        };
        if body.size_hint().lower() > most as u64 {
            return Err(too_large());
        }
        let (mut first_wait, mut bytes) = (None, Vec::new());
        while !body.is_end_stream() {
            // Most bodies come with their head, and need no timer.
            let frame = match body.frame().now_or_never() {
                Some(frame) => frame,
                None => {
                    let waited = first_wait.get_or_insert_with(Instant::now).elapsed();
                    tokio::time::timeout(self.patience(bytes.len(), waited), body.frame())
                        .await
                        .map_err(|_| Error::invalid("the body arrived too slowly"))?
                }
            };
            let Some(frame) = frame else { break };
            let data = frame
                .map_err(|_| Error::invalid("the body was cut short"))?
                .into_data()
                .unwrap_or_default();
            if data.len() > most - bytes.len() {
                return Err(too_large());
            }
            if bytes.is_empty() && body.is_end_stream() {
                return Ok(data);
            }
            bytes.extend_from_slice(&data);
        }
        Ok(bytes.into())
    }

    /// How long to wait for more of a body, of which so many bytes have `arrived`.
    fn patience(&self, arrived: usize, waited: Duration) -> Duration {
        let earned = Duration::from_secs(arrived as u64 / LEAST_BYTES_A_SECOND);
        self.read_timeout.saturating_add(earned).saturating_sub(waited).min(self.read_timeout)
    }

    /// Lets the sender of a refused request go on for a while, and keeps none of it. A connection
    /// that is closed with bytes unread is reset, which can cost the sender the answer.
    pub(crate) fn discard(&self, mut body: Incoming) {
        if !body.is_end_stream() {
            let discard = async move { while let Some(Ok(_)) = body.frame().await {} };
            tokio::spawn(tokio::time::timeout(self.read_timeout, discard));
        }
    }
}

fn count(n: usize) -> NonZeroU32 {
    NonZeroU32::new(n.try_into().unwrap_or(u32::MAX)).unwrap_or(NonZeroU32::MIN)
}
