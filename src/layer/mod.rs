//! The tower layer that enforces policies: XACML's policy enforcement point.
//!
//! ```
//! use axum::{Extension, Router, routing::get};
//! use espoon::{Attribute, EspoonLayer, Subject};
//!
//! # #[tokio::main] async fn main() -> Result<(), espoon::Error> {
//! let layer = EspoonLayer::from_dir("policies")
//!     .await?
//!     .public("/health")
//!     .attribute(Attribute::subject("location"), async |_request| Ok(vec!["HR-WARD".into()]));
//!
//! let app: Router = Router::new()
//!     .route("/records/{id}", get(async || "a record"))
//!     .layer(layer)
//!     // Stands for your authentication, which runs first and says who is asking.
//!     .layer(Extension(Subject::new("nurse-3")));
//! # Ok(()) }
//! ```
//!
//! The subject is the [`Subject`] in the request's extensions, the action is the method, and the
//! target is the decoded path. The inner service is called only on Permit, and finds there the
//! [`Response`](crate::Response) and an [`Authorizer`]. Anything else is a [`Refusal`].

mod authorizer;
mod mapping;
pub(crate) mod path;
pub(crate) mod pip;
mod refusal;
mod service;
mod subject;
mod watch;

use std::collections::HashMap;
use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use http::request::Parts;

pub use self::authorizer::Authorizer;
use self::mapping::Mapping;
pub(crate) use self::mapping::default_action;
pub use self::mapping::{ROUTE, route_parameter};
use self::pip::Sources;
pub use self::refusal::{DefaultOnRefusal, OnRefusal, Refusal, RefusalKind};
pub use self::service::{Espoon, ResponseFuture};
pub use self::subject::Subject;
use crate::client::Client;
use crate::error::{BoxError, Result};
use crate::xacml::request::{Attribute, Request};
use crate::xacml::response::Obligation;
use crate::xacml::value::Value;

/// Guards a service with encrypted XACML policies. See the [module's documentation](self).
#[derive(Clone)]
#[must_use]
pub struct EspoonLayer<R = DefaultOnRefusal> {
    config: Arc<Config>,
    on_refusal: R,
}

type Handler =
    Arc<dyn Fn(Obligation, Arc<Request>) -> BoxFuture<'static, Result<(), BoxError>> + Send + Sync>;

#[derive(Clone)]
struct Config {
    client: Client,
    mapping: Mapping,
    sources: Sources,
    obligations: HashMap<String, Handler>,
    anonymous: bool,
    shadow: bool,
    log_attributes: bool,
    /// Stops the watching of a folder when the last clone goes.
    _watcher: Option<Arc<watch::Watcher>>,
}

impl EspoonLayer {
    /// Asks `client` for decisions, wherever its decision point is.
    pub fn new(client: Client) -> Self {
        Self::with_watcher(client, None)
    }

    /// Reads a folder of policies, or one file, and decides them in this process under throwaway
    /// keys. Any error in any file fails it; warnings are logged.
    pub async fn from_dir(path: impl AsRef<Path>) -> Result<Self> {
        Ok(Self::new(Client::embedded(&watch::read(path.as_ref()).await?).await?))
    }

    /// Like [`from_dir`](Self::from_dir), and follows changes to the folder within about a second.
    ///
    /// A change that does not load is logged as an error, and the last good set stays in force.
    pub async fn watch_dir(path: impl AsRef<Path>) -> Result<Self> {
        let (client, watcher) = watch::start(path.as_ref()).await?;
        Ok(Self::with_watcher(client, Some(watcher.into())))
    }

    fn with_watcher(client: Client, watcher: Option<Arc<watch::Watcher>>) -> Self {
        let config = Config {
            client,
            mapping: Mapping::default(),
            sources: Sources::default(),
            obligations: HashMap::new(),
            anonymous: false,
            shadow: false,
            log_attributes: false,
            _watcher: watcher,
        };
        Self { config: config.into(), on_refusal: DefaultOnRefusal }
    }
}

impl<R> EspoonLayer<R> {
    /// Finds the subject with a closure, and not in the request's extensions.
    pub fn identity(
        self,
        identity: impl Fn(&Parts) -> Option<Subject> + Send + Sync + 'static,
    ) -> Self {
        self.configure(|config| config.mapping.identity = Some(Arc::new(identity)))
    }

    /// Puts requests without a subject to the policies, in place of answering 401 at once.
    pub fn allow_anonymous(self) -> Self {
        self.configure(|config| config.anonymous = true)
    }

    /// Lets requests for exactly this path through with no subject and no decision.
    pub fn public(self, path: impl Into<String>) -> Self {
        let path = path.into();
        self.public_if(move |_, requested| requested == path)
    }

    /// Lets through, with no subject and no decision, the requests for which `test` holds. It gets
    /// the whole, decoded path.
    pub fn public_if(self, test: impl Fn(&Parts, &str) -> bool + Send + Sync + 'static) -> Self {
        self.configure(|config| config.mapping.public.push(Arc::new(test)))
    }

    /// Replaces the action. The closure gets the default one: the method, with GET for HEAD.
    pub fn action(self, action: impl Fn(&Parts, &str) -> String + Send + Sync + 'static) -> Self {
        self.configure(|config| config.mapping.action = Some(Arc::new(action)))
    }

    /// Replaces the target. The closure gets the default one: the whole, decoded path.
    pub fn target(self, target: impl Fn(&Parts, &str) -> String + Send + Sync + 'static) -> Self {
        self.configure(|config| config.mapping.target = Some(Arc::new(target)))
    }

    /// Looks an attribute up, given the request so far.
    ///
    /// Providers run concurrently, and only if a policy reads their attribute and the request does
    /// not have it already. An empty list means that it is absent. An error or a time-out refuses
    /// the request.
    pub fn attribute<F>(
        self,
        attribute: Attribute,
        provider: impl Fn(Arc<Request>) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Result<Vec<Value>, BoxError>> + Send + 'static,
    {
        self.configure(|config| config.sources.add(attribute, provider))
    }

    /// Carries out the obligations with this id, before the inner service is called.
    ///
    /// A Permit with an obligation that has no handler, or whose handler fails, is refused.
    pub fn obligation<F>(
        self,
        id: impl Into<String>,
        handler: impl Fn(Obligation, Arc<Request>) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Result<(), BoxError>> + Send + 'static,
    {
        let handler: Handler =
            Arc::new(move |obligation, request| handler(obligation, request).boxed());
        self.configure(|config| _ = config.obligations.insert(id.into(), handler))
    }

    /// How long each attribute provider and obligation handler may take. The default is two seconds.
    pub fn timeout(self, timeout: Duration) -> Self {
        self.configure(|config| config.sources.timeout = timeout)
    }

    /// Replaces the clock behind the current time, date and dateTime.
    pub fn clock(self, clock: impl Fn() -> SystemTime + Send + Sync + 'static) -> Self {
        self.configure(|config| config.sources.clock = Arc::new(clock))
    }

    /// Adds each request's attributes, in plaintext, to its tracing event.
    pub fn log_attributes(self) -> Self {
        self.configure(|config| config.log_attributes = true)
    }

    /// Shadow mode, for a rollout: logs what would be refused, and **lets it through**.
    ///
    /// No flag or environment variable does this. An [`Authorizer`] still refuses.
    pub fn dangerously_allow_refused_requests(self) -> Self {
        tracing::warn!("shadow mode is on: this layer refuses nothing");
        self.configure(|config| config.shadow = true)
    }

    /// Replaces the responses to refused requests.
    pub fn on_refusal<T>(self, on_refusal: T) -> EspoonLayer<T> {
        EspoonLayer { config: self.config, on_refusal }
    }

    /// A handle for checks outside any request, as in a background job.
    pub fn authorizer(&self, subject: Subject) -> Authorizer {
        Authorizer { config: self.config.clone(), subject: Some(subject) }
    }

    fn configure(mut self, change: impl FnOnce(&mut Config)) -> Self {
        change(Arc::make_mut(&mut self.config));
        self
    }
}

impl<S, R: Clone> tower::Layer<S> for EspoonLayer<R> {
    type Service = Espoon<S, R>;

    fn layer(&self, inner: S) -> Self::Service {
        Espoon { inner, layer: self.clone() }
    }
}

impl<R> fmt::Debug for EspoonLayer<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Config { client, anonymous, shadow, .. } = &*self.config;
        f.debug_struct("EspoonLayer")
            .field("client", client)
            .field("anonymous", anonymous)
            .field("shadow", shadow)
            .finish_non_exhaustive()
    }
}
