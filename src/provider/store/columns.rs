//! Reads the columns that the two SQL backends have in common.

use super::{Kind, Row};
use crate::error::{Error, Result};
use crate::sealed::{AuditEntry, Digest, Head, Id};

pub(super) fn head(revision: i64, digest: &[u8]) -> Result<Head> {
    Ok(Head { revision: unsigned(revision)?, digest: Digest(bytes(digest)?) })
}

pub(super) fn row(kind: i64, id: &[u8], body: Option<Vec<u8>>) -> Result<Row> {
    let known = [Kind::Params, Kind::Manifest, Kind::Key, Kind::Root, Kind::Segment]
        .into_iter()
        .find(|known| *known as i64 == kind);
    Ok(Row {
        kind: known.ok_or_else(|| Error::damaged("a row is of no known kind"))?,
        id: self::id(id)?,
        body: body.map(Into::into),
    })
}

pub(super) fn id(column: &[u8]) -> Result<Id> {
    bytes(column).map(Id)
}

pub(super) fn audit_entry(sequence: i64, chain: &[u8], body: Vec<u8>) -> Result<AuditEntry> {
    let (sequence, chain) = audit_link(sequence, chain)?;
    Ok(AuditEntry { sequence, body, chain })
}

pub(super) fn audit_link(sequence: i64, chain: &[u8]) -> Result<(u64, Digest)> {
    Ok((unsigned(sequence)?, Digest(bytes(chain)?)))
}

pub(super) fn signed(number: u64) -> i64 {
    number.try_into().unwrap_or(i64::MAX)
}

fn unsigned(column: i64) -> Result<u64> {
    column.try_into().map_err(|_| Error::damaged("a counter is negative"))
}

fn bytes<const N: usize>(column: &[u8]) -> Result<[u8; N]> {
    column.try_into().map_err(|_| Error::damaged("an id or a hash has the wrong length"))
}
