//! The ward workload: the paper's example condition, with one policy for each record.

use std::ops::Range;

use espoon::{Attribute, Client, Decision, Policies, Request};

use super::xml::{apply, designator, element, matches, policy, set, target, value};
use super::{Result, time};

/// How many requests a warm run repeats.
pub const REQUESTS: usize = 1000;

/// Who may do what, to which record, from where.
pub struct Grant {
    pub subject: String,
    pub action: &'static str,
    pub record: String,
    pub location: String,
}

/// What policy `i` of `n` permits between 9 and 17, both excluded.
pub fn grant(i: usize, n: usize) -> Grant {
    Grant {
        subject: format!("user-{}", i % (n / 10).max(1)),
        action: ["read", "write", "delete"][i % 3],
        record: format!("record-{i}"),
        location: format!("ward-{}", i % 20),
    }
}

pub struct Case {
    /// The policy that the request is made from.
    pub policy: usize,
    pub asks: Grant,
    pub hour: i64,
    pub permitted: bool,
}

/// Request `k` against `n` policies.
pub fn case(k: usize, n: usize) -> Case {
    let policy = 7919 * k % n;
    let mut asks = grant(policy, n);
    if k % 4 == 3 {
        asks.subject = "visitor".into();
    }
    Case {
        policy,
        asks,
        hour: if k % 4 == 2 { 20 } else { 10 + policy as i64 % 7 },
        permitted: k % 4 < 2,
    }
}

impl Case {
    pub fn request(&self) -> Request {
        let Grant { subject, action, record, location } = &self.asks;
        Request::new(&**subject, *action, &**record)
            .with(Attribute::subject("location"), &**location)
            .with(Attribute::environment("hour"), self.hour)
    }
}

/// The warm requests, each with whether it is permitted.
pub fn requests(n: usize) -> Vec<(Request, bool)> {
    (0..REQUESTS).map(|k| case(k, n)).map(|case| (case.request(), case.permitted)).collect()
}

/// Request 0 for a record that no one has asked for before.
pub fn cold_request(n: usize, serial: usize) -> Request {
    let mut case = case(0, n);
    case.asks.record = format!("new-record-{serial}");
    case.request()
}

pub async fn check(client: &Client, request: &Request, permitted: bool) -> Result {
    let decision = client.decide(request).await?.decision();
    let expected = if permitted { Decision::Permit } else { Decision::NotApplicable };
    if decision == expected { Ok(()) } else { Err(format!("{decision} for {request:?}").into()) }
}

/// Decides and checks each request once, and gives the mean time in µs.
pub async fn pass(client: &Client, requests: &[(Request, bool)]) -> Result<f64> {
    let all = async {
        for (request, permitted) in requests {
            check(client, request, *permitted).await?;
        }
        Result::Ok(())
    };
    Ok(time(all).await? / requests.len() as f64)
}

/// Where the rules stand.
#[derive(Clone, Copy)]
pub enum Layout {
    /// Each in a root policy of its own.
    Roots,
    OnePolicy,
    OnePolicySet,
}

impl std::str::FromStr for Layout {
    type Err = ();

    fn from_str(name: &str) -> std::result::Result<Self, ()> {
        match name {
            "roots" => Ok(Self::Roots),
            "policy" => Ok(Self::OnePolicy),
            "set" => Ok(Self::OnePolicySet),
            _ => Err(()),
        }
    }
}

/// The leaves of one ward policy: four equalities, two comparisons of eight, and three guards.
pub const LEAVES: usize = 23;

/// The XML documents of policies `range` out of `n`.
pub fn documents(range: Range<usize>, n: usize, layout: Layout) -> Vec<String> {
    let own = |i: usize| policy(&format!("ward-{i}"), rule(i, n));
    match layout {
        Layout::Roots => range.map(own).collect(),
        Layout::OnePolicy => vec![policy("wards", String::from_iter(range.map(|i| rule(i, n))))],
        Layout::OnePolicySet => vec![set("wards", String::from_iter(range.map(own)))],
    }
}

pub fn policies(range: Range<usize>, n: usize, layout: Layout) -> Result<Policies> {
    Ok(Policies::parse(documents(range, n, layout).into_iter().map(|xml| ("ward", xml)))?)
}

fn rule(i: usize, n: usize) -> String {
    let Grant { subject, action, record, location } = grant(i, n);
    let bag = |t: &str, a: &Attribute| designator(t, a, r#"MustBePresent="false""#);
    let test = |t: &str, op: &str, a: &Attribute, text: &str| {
        apply(
            &format!("{t}-{op}"),
            [apply(&format!("{t}-one-and-only"), [bag(t, a)]), value(t, text)],
        )
    };

    let tuple = [
        (Attribute::SUBJECT_ID, &*subject),
        (Attribute::ACTION_ID, action),
        (Attribute::RESOURCE_ID, &record),
    ]
    .map(|(a, text)| matches("string-equal", value("string", text), bag("string", &a)));
    let hour = Attribute::environment("hour");
    let tests = [
        test("string", "equal", &Attribute::subject("location"), &location),
        test("integer", "greater-than", &hour, "9"),
        test("integer", "less-than", &hour, "17"),
    ];
    let (target, condition) = (target(tuple.concat()), element("Condition", apply("and", tests)));
    format!(r#"<Rule RuleId="rule-{i}" Effect="Permit">{target}{condition}</Rule>"#)
}
