//! Entry points for fuzzing. Each goes on to use what it has read, and none may panic.

use std::sync::LazyLock;

use crate::alfa;
use crate::policies::{convert, explain};
use crate::sealed::{
    Admission, Attestation, Claims, Deployment, Edit, Enrolment, Fetch, Id, KeyChange, Kind,
    Presentation, Query, Rotation, Verdict,
};
use crate::xacml::evaluate::Context;
use crate::xacml::{link, read, write};
use crate::{Attribute, Key, Policies, Request, format};

/// Reads a policy, evaluates it, compiles it, and reads back what the writer makes of it.
pub fn policy(bytes: &[u8]) {
    static REQUEST: LazyLock<Request> =
        LazyLock::new(|| Request::new("a", "b", "c").with(Attribute::environment("hour"), 10));
    let Ok(policies) = Policies::parse([("fuzz", bytes)]) else { return };
    let Ok(roots) = link::link(&policies.library, &[], |_| true) else { return };
    explain::explain(&roots, &REQUEST);
    let context = Context::new(&REQUEST);
    for root in &roots {
        let _ = crate::Review::default().add(root, Default::default());
        for expr in root.descendants().flat_map(|node| node.expressions()) {
            let again = read::expr(&write::expr(expr))
                .map(|again| context.expr(&again).map(|result| result.values().to_vec()));
            assert_eq!(again.ok(), Some(context.expr(expr).map(|result| result.values().to_vec())));
        }
    }
}

/// Reads ALFA, and checks that it decides the same once it is stored, and once it is converted.
pub fn alfa(bytes: &[u8]) {
    let Ok(policies) = Policies::parse([("fuzz.alfa", bytes)]) else { return };
    for document in policies.library.values().flatten() {
        let recipe = alfa::Recipe::decode(&document.source).ok().flatten();
        let recipes = recipe.map(|recipe| (document.root.id.clone(), recipe)).into_iter().collect();
        let again = alfa::recompile(&document.files, recipes).unwrap_or_default();
        assert_eq!(again.first().map(|again| &again.source), Some(&document.source));
    }
    let request = Request::new("a", "GET", "/records/1").with(Attribute::subject("role"), "nurse");
    let decide = |policies: &Policies| {
        let roots = policies.roots().ok()?;
        explain::explain(&roots, &request);
        let response = Context::new(&request).roots(&roots);
        Some((response.outcome, response.obligations().to_vec(), response.advice().to_vec()))
    };
    for converted in [convert::to_alfa(&policies), convert::to_xml(&policies)] {
        match converted.and_then(Policies::parse) {
            Ok(converted) => assert_eq!(decide(&converted), decide(&policies)),
            // A refusal has a place. Any other error means that what was written does not load.
            Err(error) => {
                assert!(!error.diagnostics().is_empty() || error.to_string().contains("limit"));
            }
        }
    }
}

/// Reads a request, and checks that each value reads back from how it prints.
pub fn request(bytes: &[u8]) {
    let Ok(request) = Request::parse("fuzz", bytes) else { return };
    for value in request.entries().flat_map(|entry| &entry.values) {
        assert_eq!(crate::Value::parse_as(value.kind(), &value.to_string()).as_ref(), Ok(value));
        value.to_canonical_string();
    }
}

/// Reads each kind of message, and validates the policies in a deployment.
pub fn message(bytes: &[u8]) {
    let _ = format::decode::<Vec<Query>>("fuzz", bytes);
    let _ = format::decode::<Query>("fuzz", bytes);
    let _ = format::decode::<Verdict>("fuzz", bytes);
    let _ = format::decode::<Fetch>("fuzz", bytes);
    let _ = format::decode::<KeyChange>("fuzz", bytes).map(|change| change.signatures.open());
    if let Ok(Attestation { signatures, tree, .. }) = format::decode("fuzz", bytes) {
        let changes = [((Id([0xff; 16]), Kind::Root), None)].into();
        let _ = (
            signatures.open(),
            tree.excerpt(&[Id::default()]),
            tree.with(&changes),
            tree.ids(Kind::Root),
        );
    }
    let _ = format::decode::<Enrolment>("fuzz", bytes);
    let _ = format::decode::<Rotation>("fuzz", bytes)
        .map(|rotation| crate::scheme::Scheme::new(&rotation.params));
    for edit in format::decode::<Deployment>("fuzz", bytes)
        .into_iter()
        .flat_map(|deployment| deployment.edits)
    {
        match edit {
            Edit::Root(_, Some(policy)) | Edit::Worded(_, policy, _) => _ = policy.validate(),
            Edit::Segment(_, Some(segment)) => _ = segment.validate(),
            _ => {}
        }
    }
}

/// Reads a key file, and makes a trapdoor with it.
pub fn key(bytes: &[u8]) {
    if let Ok(key) = Key::parse(bytes)
        && let Ok(user) = key.user_key()
    {
        key.scheme.trapdoor(&user, &crate::scheme::Term::new(Vec::new()));
    }
}

/// Reads a ticket, as the keyless layer and the decision point get it.
pub fn ticket(bytes: &[u8]) {
    let presented =
        format::decode::<Presentation>("fuzz", bytes).map(|presentation| presentation.ticket);
    let admitted = format::decode::<Admission>("fuzz", bytes).map(|admission| admission.ticket);
    for ticket in presented.into_iter().chain(admitted) {
        let _ = format::decode::<Claims>("fuzz", &ticket.claims);
    }
}
