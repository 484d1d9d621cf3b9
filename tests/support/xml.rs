//! Writes XACML briefly. Attributes belong to the subject unless their id is `action` or `resource`.

use espoon::Attribute;

pub const NAMESPACE: &str = "urn:oasis:names:tc:xacml:3.0:core:schema:wd-17";

/// `name`, or `version:name` for a function that is not from XACML 1.0.
pub fn function(name: &str) -> String {
    let (version, name) = name.split_once(':').unwrap_or(("1", name));
    format!("urn:oasis:names:tc:xacml:{version}.0:function:{name}")
}

pub fn data_type(name: &str) -> String {
    match name {
        "rfc822Name" | "x500Name" => format!("urn:oasis:names:tc:xacml:1.0:data-type:{name}"),
        _ => format!("http://www.w3.org/2001/XMLSchema#{name}"),
    }
}

pub fn value(t: &str, text: &str) -> String {
    format!(r#"<AttributeValue DataType="{}">{text}</AttributeValue>"#, data_type(t))
}

pub fn attribute(id: &str) -> Attribute {
    match id {
        "subject" => Attribute::SUBJECT_ID,
        "action" => Attribute::ACTION_ID,
        "resource" => Attribute::RESOURCE_ID,
        _ => Attribute::subject(id.to_owned()),
    }
}

pub fn designator(t: &str, attribute: &Attribute, extra: &str) -> String {
    let (category, id) = (attribute.category(), attribute.id());
    format!(
        r#"<AttributeDesignator Category="{category}" AttributeId="{id}" DataType="{}" {extra}/>"#,
        data_type(t)
    )
}

pub fn bag(t: &str, id: &str) -> String {
    designator(t, &attribute(id), r#"MustBePresent="false""#)
}

pub fn one(t: &str, id: &str) -> String {
    apply(&format!("{t}-one-and-only"), [bag(t, id)])
}

pub fn apply(name: &str, args: impl IntoIterator<Item = String>) -> String {
    format!(r#"<Apply FunctionId="{}">{}</Apply>"#, function(name), String::from_iter(args))
}

pub fn inner(name: &str) -> String {
    format!(r#"<Function FunctionId="{}"/>"#, function(name))
}

pub fn variable(id: &str) -> String {
    format!(r#"<VariableReference VariableId="{id}"/>"#)
}

pub fn define(id: &str, expr: String) -> String {
    format!(r#"<VariableDefinition VariableId="{id}">{expr}</VariableDefinition>"#)
}

pub fn element(name: &str, content: impl AsRef<str>) -> String {
    format!("<{name}>{}</{name}>", content.as_ref())
}

pub fn matches(name: &str, value: String, designator: String) -> String {
    format!(r#"<Match MatchId="{}">{value}{designator}</Match>"#, function(name))
}

/// A target of one test.
pub fn target(test: String) -> String {
    element("Target", element("AnyOf", element("AllOf", test)))
}

pub fn target_is(id: &str, text: &str) -> String {
    target(matches("string-equal", value("string", text), bag("string", id)))
}

pub fn rule(effect: &str, content: impl AsRef<str>) -> String {
    format!(r#"<Rule RuleId="{effect}" Effect="{effect}">{}</Rule>"#, content.as_ref())
}

/// `algorithm` is a version and a name, such as `3.0:deny-overrides`.
pub fn container(kind: &str, id: &str, algorithm: &str, content: &str) -> String {
    let (version, name) = algorithm.split_once(':').unwrap();
    let (key, family) = if kind == "Policy" { ("Rule", "rule") } else { ("Policy", "policy") };
    let algorithm =
        format!("urn:oasis:names:tc:xacml:{version}:{family}-combining-algorithm:{name}");
    let target = if content.starts_with("<Target") { "" } else { "<Target/>" };
    format!(
        r#"<{kind} xmlns="{NAMESPACE}" {kind}Id="{id}" Version="1.0" {key}CombiningAlgId="{algorithm}">{target}{content}</{kind}>"#
    )
}

pub fn policy(id: &str, content: impl AsRef<str>) -> String {
    container("Policy", id, "3.0:deny-overrides", content.as_ref())
}

pub fn set(id: &str, content: impl AsRef<str>) -> String {
    container("PolicySet", id, "3.0:deny-overrides", content.as_ref())
}

/// A policy that permits if `condition` holds.
pub fn permit_if(id: &str, condition: impl AsRef<str>) -> String {
    policy(id, rule("Permit", element("Condition", condition)))
}

/// A list of one obligation, or with the kind `Advice` one piece of advice, that assigns `expr` to `arg`.
pub fn duty(kind: &str, id: &str, effect: &str, expr: &str) -> String {
    let key = if kind == "Advice" { "AppliesTo" } else { "FulfillOn" };
    let assignment = format!(
        r#"<AttributeAssignmentExpression AttributeId="arg">{expr}</AttributeAssignmentExpression>"#
    );
    format!(
        r#"<{kind}Expressions><{kind}Expression {kind}Id="{id}" {key}="{effect}">{assignment}</{kind}Expression></{kind}Expressions>"#
    )
}
