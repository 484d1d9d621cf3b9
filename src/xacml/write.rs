//! Writes XACML 3.0 XML.
//!
//! Derived predicates and obligations are sealed in this form too: it is fixed by the standard, so
//! stored policies do not depend on how the model is laid out.

use std::collections::BTreeMap;

use super::model::{Duty, Expr};
use super::read::XACML3;
use super::request::Returned;
use super::response::{Obligation, Response};
use super::value::Value;

type Attributes<'a> = &'a [(&'a str, Option<&'a str>)];

#[derive(Default)]
pub(crate) struct Xml {
    text: String,
    /// The current depth, if elements go on lines of their own.
    indent: Option<usize>,
    has_root: bool,
}

impl Xml {
    pub(crate) fn finish(self) -> String {
        self.text
    }

    /// Writes an element, without the attributes that are `None`.
    pub(crate) fn element(
        &mut self,
        name: &str,
        attributes: Attributes<'_>,
        children: impl FnOnce(&mut Self),
    ) {
        self.open(name, attributes);
        let start = self.text.len();
        self.indent = self.indent.map(|depth| depth + 1);
        children(self);
        self.indent = self.indent.map(|depth| depth - 1);
        if self.text.len() == start {
            self.text.insert(start - 1, '/');
        } else {
            self.new_line();
            self.text.extend(["</", name, ">"]);
        }
    }

    fn text_element(&mut self, name: &str, attributes: Attributes<'_>, text: &str) {
        self.open(name, attributes);
        self.escape(text);
        self.text.extend(["</", name, ">"]);
    }

    pub(crate) fn value(&mut self, value: &Value) {
        self.text_element(
            "AttributeValue",
            &[("DataType", Some(value.data_type()))],
            &value.to_string(),
        );
    }

    pub(crate) fn expr(&mut self, expr: &Expr) {
        match expr {
            Expr::Value(value) => self.value(value),
            Expr::Designator { selector, must_be_present } => {
                let attributes = [
                    ("Category", Some(selector.attribute.category())),
                    ("AttributeId", Some(selector.attribute.id())),
                    ("DataType", Some(selector.data_type.uri())),
                    ("Issuer", selector.issuer.as_deref()),
                    ("MustBePresent", Some(if *must_be_present { "true" } else { "false" })),
                ];
                self.element("AttributeDesignator", &attributes, |_| {});
            }
            Expr::Apply(function, args) => self.apply(&function.id, None, args),
            Expr::Across(kind, inner, args) => {
                self.apply(
                    &format!("urn:oasis:names:tc:xacml:3.0:function:{}", kind.name()),
                    Some(&inner.id),
                    args,
                );
            }
        }
    }

    fn apply(&mut self, function: &str, inner: Option<&str>, args: &[Expr]) {
        self.element("Apply", &[("FunctionId", Some(function))], |xml| {
            if inner.is_some() {
                xml.element("Function", &[("FunctionId", inner)], |_| {});
            }
            args.iter().for_each(|arg| xml.expr(arg));
        });
    }

    fn open(&mut self, name: &str, attributes: Attributes<'_>) {
        self.new_line();
        self.text.extend(["<", name]);
        let namespace = (!std::mem::replace(&mut self.has_root, true)).then_some(XACML3);
        for (key, value) in [("xmlns", namespace)].iter().chain(attributes) {
            if let Some(value) = value {
                self.text.extend([" ", key, "=\""]);
                self.escape(value);
                self.text.push('"');
            }
        }
        self.text.push('>');
    }

    fn new_line(&mut self) {
        if let Some(depth) = self.indent {
            self.text.push('\n');
            self.text.extend(std::iter::repeat_n("  ", depth));
        }
    }

    /// White space other than a space is escaped too, since a reader would normalize it.
    fn escape(&mut self, text: &str) {
        for c in quick_xml::escape::escape(text).chars() {
            match c {
                '\t' | '\n' | '\r' => self.text.push_str(&format!("&#{};", u32::from(c))),
                // XML cannot spell these, and a JSON request can. Only a response has other readers.
                ..' ' | '\u{FFFE}' | '\u{FFFF}' if self.indent.is_some() => {
                    self.text.push('\u{FFFD}')
                }
                _ => self.text.push(c),
            }
        }
    }
}

pub(crate) fn expr(expr: &Expr) -> String {
    let mut xml = Xml::default();
    xml.expr(expr);
    xml.finish()
}

/// Obligations and advice alike are written as obligation expressions; the caller records which.
pub(crate) fn duties(duties: &[&Duty]) -> String {
    let mut xml = Xml::default();
    xml.element("ObligationExpressions", &[], |xml| {
        for duty in duties {
            let effect = format!("{:?}", duty.effect);
            xml.element(
                "ObligationExpression",
                &[("ObligationId", Some(&duty.id)), ("FulfillOn", Some(&effect))],
                |xml| {
                    for a in &duty.assignments {
                        let names = [
                            ("AttributeId", Some(&*a.id)),
                            ("Category", a.category.as_deref()),
                            ("Issuer", a.issuer.as_deref()),
                        ];
                        xml.element("AttributeAssignmentExpression", &names, |xml| {
                            xml.expr(&a.expr)
                        });
                    }
                },
            );
        }
    });
    xml.finish()
}

pub(crate) fn response(response: &Response) -> String {
    let mut xml = Xml {
        text: r#"<?xml version="1.0" encoding="UTF-8"?>"#.into(),
        indent: Some(0),
        has_root: false,
    };
    xml.element("Response", &[], |xml| {
        xml.element("Result", &[], |xml| {
            xml.text_element("Decision", &[], &response.decision().to_string());
            xml.element("Status", &[], |xml| {
                xml.element("StatusCode", &[("Value", Some(response.status()))], |_| {});
                if let Some(message) = response.message {
                    xml.text_element("StatusMessage", &[], message);
                }
            });
            obligations(xml, ["Obligations", "Obligation", "ObligationId"], &response.obligations);
            obligations(xml, ["AssociatedAdvice", "Advice", "AdviceId"], &response.advice);
            returned(xml, &response.returned);
        });
    });
    xml.finish()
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
                        ("DataType", Some(a.value.data_type())),
                    ];
                    xml.text_element("AttributeAssignment", &names, &a.value.to_string());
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
                        xml.text_element(
                            "AttributeValue",
                            &[("DataType", Some(value.data_type()))],
                            text,
                        );
                    }
                });
            }
        });
    }
}
