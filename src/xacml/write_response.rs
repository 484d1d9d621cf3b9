//! Writes responses in the XML of XACML 3.0.

use std::collections::BTreeMap;

use super::model::Selector;
use super::request::Returned;
use super::response::{Obligation, Response};
use super::write::Xml;

impl Response {
    /// The response as an XACML 3.0 document.
    pub fn to_xml(&self) -> String {
        Self::all_to_xml(std::slice::from_ref(self))
    }

    /// The responses to [several requests](crate::Request::parse_all) as one XACML 3.0 document, with
    /// a `Result` for each in order.
    pub fn all_to_xml(responses: &[Self]) -> String {
        let mut xml = Xml::document();
        xml.element("Response", &[], |xml| {
            responses.iter().for_each(|response| result(xml, response))
        });
        xml.finish()
    }
}

fn result(xml: &mut Xml, response: &Response) {
    xml.element("Result", &[], |xml| {
        xml.text_element("Decision", &[], &response.decision().to_string());
        xml.element("Status", &[], |xml| {
            xml.element("StatusCode", &[("Value", Some(response.status()))], |_| {});
            if let Some(message) = response.details().message {
                xml.text_element("StatusMessage", &[], message);
            }
            if !response.details().missing.is_empty() {
                xml.element("StatusDetail", &[], |xml| {
                    response.details().missing.iter().for_each(|selector| missing(xml, selector));
                });
            }
        });
        obligations(xml, ["Obligations", "Obligation", "ObligationId"], response.obligations());
        obligations(xml, ["AssociatedAdvice", "Advice", "AdviceId"], response.advice());
        returned(xml, &response.details().returned);
    });
}

fn missing(xml: &mut Xml, Selector { attribute, data_type, issuer }: &Selector) {
    let names = [
        ("Category", Some(attribute.category())),
        ("AttributeId", Some(attribute.id())),
        ("DataType", Some(data_type.uri())),
        ("Issuer", issuer.as_deref()),
    ];
    xml.element("MissingAttributeDetail", &names, |_| {});
}

fn obligations(xml: &mut Xml, [list, item, id]: [&str; 3], obligations: &[Obligation]) {
    if obligations.is_empty() {
        return;
    }
    xml.element(list, &[], |xml| {
        for obligation in obligations {
            xml.element(item, &[(id, Some(&obligation.id))], |xml| {
                for a in &obligation.assignments {
                    let names = [
                        ("AttributeId", Some(&*a.id)),
                        ("Category", a.category.as_deref()),
                        ("Issuer", a.issuer.as_deref()),
                    ];
                    xml.typed_element(
                        "AttributeAssignment",
                        &names,
                        &a.value,
                        &a.value.to_string(),
                    );
                }
            });
        }
    });
}

fn returned(xml: &mut Xml, returned: &[Returned]) {
    let mut categories: BTreeMap<&str, Vec<&Returned>> = BTreeMap::new();
    for value in returned {
        categories.entry(value.attribute.category()).or_default().push(value);
    }
    for (category, values) in categories {
        xml.element("Attributes", &[("Category", Some(category))], |xml| {
            for run in values.chunk_by(|a, b| a.attribute == b.attribute && a.issuer == b.issuer) {
                let Returned { attribute, issuer, .. } = run[0];
                let names = [
                    ("AttributeId", Some(attribute.id())),
                    ("Issuer", issuer.as_deref()),
                    ("IncludeInResult", Some("true")),
                ];
                xml.element("Attribute", &names, |xml| {
                    for Returned { value, text, .. } in run {
                        xml.typed_element("AttributeValue", &[], value, text);
                    }
                });
            }
        });
    }
}
