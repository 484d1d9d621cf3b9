//! The service that the layer makes, and its future.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Instant;

use futures_util::future::BoxFuture;
use http::request::Parts;
use pin_project_lite::pin_project;
use tower::Service;

use super::mapping::Question;
use super::{Authorizer, DefaultOnRefusal, EspoonLayer, OnRefusal, Refusal, RefusalKind};
use crate::xacml::response::Response;

/// A service that [`EspoonLayer`] guards.
#[derive(Clone, Debug)]
pub struct Espoon<S, R = DefaultOnRefusal> {
    pub(super) inner: S,
    pub(super) layer: EspoonLayer<R>,
}

impl<S, R, ReqBody, ResBody> Service<http::Request<ReqBody>> for Espoon<S, R>
where
    S: Service<http::Request<ReqBody>, Response = http::Response<ResBody>> + Clone,
    R: OnRefusal<ResBody> + Clone,
{
    type Response = S::Response;
    type Error = S::Error;
    type Future = ResponseFuture<S, ReqBody, R>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, request: http::Request<ReqBody>) -> Self::Future {
        let (mut parts, body) = request.into_parts();
        let config = self.layer.config.clone();
        let subject = config.mapping.subject(&parts);
        let question = config.mapping.question(&mut parts, subject.as_ref());
        let verdict = Box::pin(judge(Authorizer { config, subject }, question));

        // The service that was polled is the one that is ready; its clone stays behind.
        let clone = self.inner.clone();
        let waiting = Waiting {
            inner: std::mem::replace(&mut self.inner, clone),
            parts,
            body,
            on_refusal: self.layer.on_refusal.clone(),
        };
        ResponseFuture { verdict, waiting: Some(waiting), response: None }
    }
}

/// What the inner service finds in the extensions of a request that is let through.
type Pass = (Authorizer, Option<Response>);

async fn judge(authorizer: Authorizer, question: Question) -> Result<Pass, Refusal> {
    let result = match question {
        Question::Public => return Ok((authorizer, None)),
        Question::Ask { request, twin } => {
            authorizer.check_with_twin(&request, twin.as_ref()).await
        }
        Question::BadPath => {
            let refusal = Refusal::new(RefusalKind::BadPath, None);
            authorizer.observe(Err(&refusal), None, Instant::now());
            Err(refusal)
        }
    };
    match result {
        Ok(response) => Ok((authorizer, Some(response))),
        Err(refusal) if authorizer.config.shadow => {
            let outcome = refusal.kind().codes().2;
            tracing::warn!(outcome, "shadow mode lets a refused request through");
            metrics::counter!("espoon_layer_shadowed_total", "outcome" => outcome).increment(1);
            Ok((authorizer, refusal.decision.map(|response| *response)))
        }
        Err(refusal) => Err(refusal),
    }
}

struct Waiting<S, B, R> {
    inner: S,
    parts: Parts,
    body: B,
    on_refusal: R,
}

pin_project! {
    /// The future of [`Espoon`].
    pub struct ResponseFuture<S, B, R = DefaultOnRefusal> where S: Service<http::Request<B>> {
        verdict: BoxFuture<'static, Result<Pass, Refusal>>,
        waiting: Option<Waiting<S, B, R>>,
        #[pin]
        response: Option<S::Future>,
    }
}

impl<S, R, ReqBody, ResBody> Future for ResponseFuture<S, ReqBody, R>
where
    S: Service<http::Request<ReqBody>, Response = http::Response<ResBody>>,
    R: OnRefusal<ResBody>,
{
    type Output = Result<S::Response, S::Error>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let mut this = self.project();
        let verdict = if this.waiting.is_some() {
            Some(ready!(this.verdict.as_mut().poll(cx)))
        } else {
            None
        };
        if let Some((verdict, Waiting { mut inner, mut parts, body, on_refusal })) =
            verdict.zip(this.waiting.take())
        {
            let (authorizer, decision) = match verdict {
                Ok(pass) => pass,
                Err(refusal) => {
                    return Poll::Ready(Ok(on_refusal.on_refusal(refusal.of_request(&parts))));
                }
            };
            parts.extensions.insert(authorizer);
            if let Some(decision) = decision {
                parts.extensions.insert(decision);
            }
            this.response.set(Some(inner.call(http::Request::from_parts(parts, body))));
        }
        this.response.as_pin_mut().map_or(Poll::Pending, |response| response.poll(cx))
    }
}

impl<S: Service<http::Request<B>>, B, R> fmt::Debug for ResponseFuture<S, B, R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ResponseFuture").finish_non_exhaustive()
    }
}
