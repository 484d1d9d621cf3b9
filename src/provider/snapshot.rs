//! The store's content at one revision, in memory. It never changes: applying rows gives a new
//! snapshot, which shares all that they did not touch.

use std::sync::Arc;

use serde::de::DeserializeOwned;

use super::index::Index;
use super::root::{Loader, Root};
use super::store::{Kind, Row};
use crate::error::{Error, ErrorKind, Result};
use crate::format;
use crate::scheme::hash::hash;
use crate::scheme::{Params, Scheme};
use crate::sealed::{Digest, Head, Id, KeyRecord, SealedManifest, Segment};

type Map<K, V> =
    imbl::GenericHashMap<K, V, foldhash::fast::RandomState, imbl::shared_ptr::DefaultSharedPtr>;

#[derive(Clone)]
pub(crate) struct Snapshot {
    pub(crate) head: Head,
    pub(super) params: Params,
    pub(super) scheme: Scheme,
    pub(super) manifest: SealedManifest,
    pub(super) keys: Map<Id, Arc<KeyRecord>>,
    pub(super) roots: Map<Id, Arc<Root>>,
    pub(super) unanchored: imbl::OrdSet<Id>,
    pub(super) index: Arc<Index>,
    /// The hash of each row. The head holds their XOR, so a row that is damaged or lost is noticed.
    /// No decision reads it, so it is the more compact kind of map.
    hashes: imbl::OrdMap<(Kind, Id), Digest>,
}

impl Snapshot {
    /// A snapshot of a whole store. Its head has the digest of `rows`, and no revision yet.
    pub(super) fn new(rows: Vec<Row>) -> Result<Self> {
        let params: Params = only(&rows, Kind::Params)?;
        let empty = Self {
            head: Head::default(),
            scheme: Scheme::new(&params).map_err(Error::damaged)?,
            params,
            manifest: only(&rows, Kind::Manifest)?,
            keys: Map::default(),
            roots: Map::default(),
            unanchored: imbl::OrdSet::new(),
            index: Index::new(Vec::new()).into(),
            hashes: imbl::OrdMap::new(),
        };
        empty.with(rows)
    }

    /// This snapshot with `rows` written over it, and its digest brought up to date.
    pub(super) fn with(&self, rows: Vec<Row>) -> Result<Self> {
        let (mut next, mut loader) = (self.clone(), Loader::default());
        let mut segments: Vec<Arc<Segment>> = self.index.segments().to_vec();
        for row in rows.into_iter().filter(|row| row.kind.decides()) {
            next.account_for(&row);
            next.put(row, &mut loader, &mut segments)?;
        }
        next.index = Index::new(segments).into();
        Ok(next)
    }

    fn account_for(&mut self, Row { kind, id, body }: &Row) {
        let new =
            body.as_ref().map(|body| Digest(hash("espoon/1/row", &[&[*kind as u8], &id.0, body])));
        let old = match new {
            Some(new) => self.hashes.insert((*kind, *id), new),
            None => self.hashes.remove(&(*kind, *id)),
        };
        for digest in old.into_iter().chain(new) {
            self.head.digest.0.iter_mut().zip(digest.0).for_each(|(sum, byte)| *sum ^= byte);
        }
    }

    fn put(
        &mut self,
        Row { kind, id, body }: Row,
        loader: &mut Loader,
        segments: &mut Vec<Arc<Segment>>,
    ) -> Result<()> {
        match (kind, body) {
            (Kind::Params, Some(body)) => {
                let params: Params = parse(kind, &body)?;
                if params != self.params {
                    (self.scheme, self.params) =
                        (Scheme::new(&params).map_err(Error::damaged)?, params);
                }
            }
            (Kind::Manifest, Some(body)) => self.manifest = parse(kind, &body)?,
            (Kind::Key, Some(body)) => _ = self.keys.insert(id, Arc::new(parse(kind, &body)?)),
            (Kind::Root, body) => {
                self.roots.remove(&id);
                self.unanchored.remove(&id);
                if let Some(body) = body {
                    let root: Root = loader.load(parse(kind, &body)?).map_err(Error::damaged)?;
                    self.unanchored.extend((!root.sealed.anchored).then_some(id));
                    self.roots.insert(id, root.into());
                }
            }
            (Kind::Segment, body) => {
                segments.retain(|segment| segment.salt != id);
                if let Some(body) = body {
                    let segment: Segment = parse(kind, &body)?;
                    segment.validate().map_err(Error::damaged)?;
                    segments.push(segment.into());
                }
            }
            _ => return Err(Error::damaged(format!("a {kind:?} row is empty"))),
        }
        Ok(())
    }
}

/// The content of the one row of a kind.
fn only<T: DeserializeOwned>(rows: &[Row], kind: Kind) -> Result<T> {
    let body = rows.iter().find(|row| row.kind == kind).and_then(|row| row.body.as_ref());
    parse(kind, body.ok_or_else(|| Error::damaged(format!("the {kind:?} row is missing")))?)
}

fn parse<T: DeserializeOwned>(kind: Kind, body: &[u8]) -> Result<T> {
    let what =
        if kind == Kind::Root { "row of a policy" } else { "row of a key, index or manifest" };
    format::decode(what, body).map_err(|error| {
        if error.kind() == ErrorKind::NewerFormat { error } else { Error::damaged(error) }
    })
}
