//! A requester and a PIP whose sealed requests a test can take, alter and present itself.

use std::convert::Infallible;
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use espoon::outsourced::{KeylessLayer, Pip, RequesterLayer};
use espoon::{Attribute, BoxError, Key, Pdp, Role};
use http::{Request, Response};
use http_body_util::Full;
use tower::{Layer, ServiceExt, service_fn};

use super::Site;

pub const AUDIENCE: &str = "provider";

pub type Sealed = Request<Full<Bytes>>;

pub struct Stage {
    pub site: Site,
    pub pip: Pip,
}

impl Stage {
    /// The PIP gives a subject the role that its name has before a hyphen.
    pub async fn around(site: Site) -> Self {
        let role = async |request: Arc<espoon::Request>| {
            Ok(vec![
                request
                    .get(&Attribute::SUBJECT_ID)
                    .unwrap()
                    .to_string()
                    .split('-')
                    .next()
                    .unwrap()
                    .into(),
            ])
        };
        let key = site.authority.issue("pip", &[Role::Pip]).await.unwrap();
        Self {
            pip: Pip::new(site.authority.pdp(), key, AUDIENCE)
                .attribute(Attribute::subject("role"), role),
            site,
        }
    }

    pub async fn key(&self, name: &str) -> Key {
        self.site.authority.issue(name, &[Role::Requester]).await.unwrap()
    }

    /// What a new requester of this name would send to the provider.
    pub async fn sealed(&self, name: &str, method: &str, path: &str, body: &str) -> Sealed {
        seal(&self.pip, self.key(name).await, method, path, body).await.unwrap()
    }

    pub async fn present(&self, request: &Sealed) -> u16 {
        present(self.site.authority.pdp(), request).await
    }
}

pub async fn seal(
    pip: &Pip,
    key: Key,
    method: &str,
    path: &str,
    body: &str,
) -> Result<Sealed, BoxError> {
    let caught = Arc::new(Mutex::new(None));
    let (pip, catcher) = (pip.clone(), caught.clone());
    let client = service_fn(move |request: Sealed| {
        let (pip, catcher) = (pip.clone(), catcher.clone());
        async move {
            if request.uri() == "/pip" {
                return pip.oneshot(request).await;
            }
            *catcher.lock().unwrap() = Some(request);
            Ok(Response::default())
        }
    });
    let request = Request::builder().method(method).uri(path).body(body.to_owned())?;
    RequesterLayer::new(key, "/pip".parse()?).layer(client).oneshot(request).await?;
    Ok(caught.lock().unwrap().take().unwrap())
}

/// The status with which a keyless layer on `pdp` answers.
pub async fn present(pdp: Pdp, request: &Sealed) -> u16 {
    let inner = service_fn(async |request: Sealed| {
        assert!(!request.headers().contains_key("espoon-ticket"));
        Ok::<_, Infallible>(Response::new(String::new()))
    });
    KeylessLayer::new(pdp, AUDIENCE)
        .body_limit(1000)
        .layer(inner)
        .oneshot(request.clone())
        .await
        .unwrap()
        .status()
        .as_u16()
}
