//! The tenants workload: a service with many customers, whose requests never repeat.

use std::ops::Range;

use espoon::internal::measure;
use espoon::{
    Attribute, Client, Decision, DeployOptions, Policies, Ranges, Request, Response, Value,
};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::xml::{apply, designator, element, matches, policy, target, value};
use super::{Result, Site, option, time};

const DAY: i64 = 86_400;
/// 2021-01-01, in seconds since the Unix epoch.
const START: i64 = 18_628 * DAY;

pub struct Tenant {
    pub name: String,
    /// A POST of a larger amount is denied.
    pub limit: i64,
    /// What was created before this second may be deleted.
    pub cutoff: i64,
}

pub fn tenant(t: usize) -> Tenant {
    Tenant {
        name: format!("org{}-{t}", "x".repeat(t % 12)),
        limit: 100_000 + 7919 * t as i64 % 800_000,
        cutoff: START + (365 + t as i64 % 1000) * DAY,
    }
}

/// One request, in no engine's types.
pub struct Case {
    pub tenant: usize,
    pub subject: String,
    pub groups: Vec<String>,
    pub method: &'static str,
    pub path: String,
    pub amount: i64,
    pub created: i64,
    pub owner: String,
    pub expected: Decision,
}

/// The requests to so many tenants, without end.
pub fn cases(tenants: usize) -> impl Iterator<Item = Case> {
    let mut dice = Xoshiro256PlusPlus::seed_from_u64(1);
    std::iter::repeat_with(move || Case::draw(&mut dice, tenants))
}

impl Case {
    fn draw(dice: &mut Xoshiro256PlusPlus, tenants: usize) -> Self {
        let t = dice.random_range(0..tenants as u32) as usize;
        let Tenant { name, limit, cutoff } = tenant(t);
        let user = dice.random_range(0..1000u32);
        let (is_auditor, is_reader, is_approver) = (user == 0, user % 4 != 0, user / 4 % 2 == 0);
        let subject =
            if is_auditor { format!("{name}-auditor") } else { format!("{name}-user-{user}") };
        let groups = [("staff", true), ("readers", is_reader), ("approvers", is_approver)];
        let groups =
            groups.iter().filter(|(_, is_in)| *is_in).map(|(group, _)| format!("{name}-{group}"));

        let method =
            ["PUT", "POST", "DELETE"].get(dice.random_range(0..8u32) as usize).unwrap_or(&"GET");
        let (id, is_billing) =
            (dice.random::<u64>(), *method != "POST" && dice.random_ratio(1, 100));
        let path = match *method {
            "POST" => format!("/{name}/invoices/{id:016x}/approve"),
            _ if is_billing => format!("/{name}/docs/billing"),
            _ => format!("/{name}/docs/{id:016x}"),
        };
        let (amount, created) =
            (dice.random_range(0..1_000_000), START + dice.random_range(0..1826 * DAY));
        let is_owner: bool = dice.random();
        let is_permitted = match *method {
            "GET" => is_reader || is_auditor,
            "PUT" => is_owner,
            "POST" => is_approver,
            _ => created < cutoff,
        };
        let expected = match is_permitted {
            _ if is_billing || (*method == "POST" && amount > limit) => Decision::Deny,
            true => Decision::Permit,
            false => Decision::NotApplicable,
        };
        let owner = if is_owner { subject.clone() } else { format!("{name}-user-{}", user + 1) };
        Self {
            tenant: t,
            subject,
            groups: groups.collect(),
            method,
            path,
            amount,
            created,
            owner,
            expected,
        }
    }

    /// All but the subject, the method and the path.
    pub fn attributes(&self) -> Result<Vec<(Attribute, Value)>> {
        let mut attributes = vec![
            (Attribute::subject("tenant"), tenant(self.tenant).name.into()),
            (Attribute::resource("owner"), self.owner.as_str().into()),
            (Attribute::resource("amount"), self.amount.into()),
            (Attribute::resource("created"), Value::parse("dateTime", &date_time(self.created)?)?),
        ];
        attributes.extend(
            self.groups.iter().map(|group| (Attribute::subject("group"), group.as_str().into())),
        );
        Ok(attributes)
    }

    pub fn request(&self) -> Result<Request> {
        let tuple = Request::new(&*self.subject, self.method, &*self.path);
        Ok(self
            .attributes()?
            .into_iter()
            .fold(tuple, |request, (name, value)| request.with(name, value)))
    }
}

pub fn date_time(second: i64) -> Result<String> {
    Ok(jiff::Timestamp::from_second(second).map_err(|error| error.to_string())?.to_string())
}

/// Requests that are built beforehand, and the decision that each must get.
pub struct Batch {
    pub requests: Vec<Request>,
    pub expected: Vec<Decision>,
}

impl Batch {
    pub fn of<C: std::borrow::Borrow<Case>>(cases: impl IntoIterator<Item = C>) -> Result<Self> {
        let pairs =
            cases.into_iter().map(|case| Ok((case.borrow().request()?, case.borrow().expected)));
        let (requests, expected) = pairs.collect::<Result<_>>()?;
        Ok(Self { requests, expected })
    }

    pub fn check(&self, i: usize, response: &Response) -> Result {
        match response.decision() {
            decision if decision == self.expected[i] => Ok(()),
            decision => Err(format!("{decision} for {:?}", self.requests[i]).into()),
        }
    }

    /// Decides and checks each request, and gives the mean time in µs.
    pub async fn pass(&self, client: &Client) -> Result<f64> {
        self.mean(async {
            for (i, request) in self.requests.iter().enumerate() {
                self.check(i, &client.decide(request).await?)?;
            }
            Ok(())
        })
        .await
    }

    /// Does a remote client's share of each request, and gives the mean time in µs.
    pub async fn make_trapdoors(&self, client: &Client) -> Result<f64> {
        self.mean(async {
            for request in &self.requests {
                measure::query(client, request).await?;
            }
            Ok(())
        })
        .await
    }

    /// The time of `work` in µs, for each request.
    pub async fn mean(&self, work: impl Future<Output = Result>) -> Result<f64> {
        Ok(time(work).await? / self.requests.len() as f64)
    }
}

/// Decides the requests that come before the steady state: 100 a tenant, and at least 100,000.
pub async fn warm_up(
    client: &Client,
    cases: &mut impl Iterator<Item = Case>,
    tenants: usize,
) -> Result {
    for _ in 0..(tenants / 10).max(100) {
        Batch::of(cases.take(1000))?.pass(client).await?;
    }
    Ok(())
}

/// The same for a remote client. Each request costs group operations there, so it is five a tenant.
pub async fn warm_up_trapdoors(
    client: &Client,
    cases: &mut impl Iterator<Item = Case>,
    tenants: usize,
) -> Result {
    Batch::of(cases.take((5 * tenants).max(3000)))?.make_trapdoors(client).await.map(drop)
}

/// The time in µs to deploy tenant `t`, and that of the first decision afterwards.
pub async fn add_one(
    site: &Site,
    cases: &mut impl Iterator<Item = Case>,
    t: usize,
    options: &DeployOptions,
) -> Result<(f64, f64)> {
    let (one, next) = (policies(t..t + 1)?, Batch::of(cases.take(1))?);
    Ok((time(site.admin.deploy_with(&one, options.clone())).await?, next.pass(&site.client).await?))
}

/// With the encoding that `--ranges` names.
pub fn deploy_options() -> Result<DeployOptions> {
    Ok(DeployOptions::new().ranges(match option::<String>("ranges")?.as_deref() {
        None | Some("prefixes") => Ranges::Prefixes,
        Some("bits") => Ranges::Bits,
        Some("derived") => Ranges::Derived,
        Some(other) => return Err(format!("`{other}` is no encoding of ranges").into()),
    }))
}

pub fn policies(range: Range<usize>) -> Result<Policies> {
    let documents = range.map(|t| Ok(("tenant", document(t, "")?)));
    Ok(Policies::parse(documents.collect::<Result<Vec<_>>>()?)?)
}

/// The policy of tenant `t`, with `duties` as its last elements.
pub fn document(t: usize, duties: &str) -> Result<String> {
    let Tenant { name, limit, cutoff } = tenant(t);
    let bag = |t: &str, a: &Attribute| designator(t, a, r#"MustBePresent="false""#);
    let one = |t: &str, a: &Attribute| apply(&format!("{t}-one-and-only"), [bag(t, a)]);
    let test =
        |op: &str, a: &Attribute, text: &str| matches(op, value("string", text), bag("string", a));
    let method = |method: &str| test("string-equal", &Attribute::ACTION_ID, method);
    let group = |group: &str| {
        test("string-equal", &Attribute::subject("group"), &format!("{name}-{group}"))
    };
    let path = |op: &str, text: String| test(op, &Attribute::RESOURCE_ID, &text);
    let docs = || path("3:string-starts-with", format!("/{name}/docs/"));
    let rule = |id: &str, effect: &str, tests: &[String], condition: Option<String>| {
        let condition = condition.map(|condition| element("Condition", condition));
        let content = [target(tests.concat()), condition.unwrap_or_default()].concat();
        format!(r#"<Rule RuleId="{id}" Effect="{effect}">{content}</Rule>"#)
    };
    let compare = |t: &str, op: &str, id: &'static str, text: &str| {
        Some(apply(&format!("{t}-{op}"), [one(t, &Attribute::resource(id)), value(t, text)]))
    };
    let owns = [Attribute::resource("owner"), Attribute::SUBJECT_ID].map(|a| one("string", &a));
    let invoice = path("string-regexp-match", format!("^/{name}/invoices/[0-9a-f]+/approve$"));
    let auditor = test("string-equal", &Attribute::SUBJECT_ID, &format!("{name}-auditor"));
    let content = [
        target(test("string-equal", &Attribute::subject("tenant"), &name)),
        rule("readers", "Permit", &[method("GET"), docs(), group("readers")], None),
        rule("billing", "Deny", &[path("string-equal", format!("/{name}/docs/billing"))], None),
        rule("auditor", "Permit", &[method("GET"), auditor], None),
        rule("owner", "Permit", &[method("PUT"), docs()], Some(apply("string-equal", owns))),
        rule("approve", "Permit", &[method("POST"), invoice, group("approvers")], None),
        rule(
            "limit",
            "Deny",
            &[method("POST")],
            compare("integer", "greater-than", "amount", &limit.to_string()),
        ),
        rule(
            "retention",
            "Permit",
            &[method("DELETE"), docs()],
            compare("dateTime", "less-than", "created", &date_time(cutoff)?),
        ),
        duties.to_owned(),
    ];
    Ok(policy(&name, content.concat()))
}
