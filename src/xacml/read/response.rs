//! Reads the response that a test case expects.

use super::gather::Gathered;
use super::reader::Reader;
use super::tree::Element;
use crate::logic::{Effect, Failure, Outcome};
use crate::xacml::response::{Assignment, Obligation, Response, status_uri};
use crate::xacml::value::trim;

impl Reader<'_> {
    /// One response for each `Result`.
    pub(super) fn responses(&mut self, root: &Element) -> Option<Vec<Response>> {
        if root.children.is_empty() {
            return self.fail(root, "<Response> must hold a <Result>");
        }
        self.each(root.children.iter().collect(), "Result", Self::result)
    }

    fn result(&mut self, result: &Element) -> Option<Response> {
        let mut response = Response::new(self.outcome(result)?);
        let mut gathered = Gathered::default();
        for child in &result.children {
            // XACML 2.0 has its obligations in the policy namespace.
            match child.name.rsplit('}').next() {
                Some("Obligations") => {
                    response.details_mut().obligations = self.obligations(child, "ObligationId")?
                }
                Some("AssociatedAdvice") => {
                    response.details_mut().advice = self.obligations(child, "AdviceId")?
                }
                Some("Attributes") => {
                    let category = self.required(child, "Category")?;
                    self.ok(child, gathered.begin(category, None))?;
                    self.attributes(child, &mut gathered)?;
                }
                Some("Decision" | "Status" | "PolicyIdentifierList") => {}
                _ => return self.unexpected(child),
            }
        }
        response.details_mut().returned = gathered.into_returned();
        Some(response)
    }

    fn outcome(&mut self, result: &Element) -> Option<Outcome> {
        let code = child(result, "Status")
            .and_then(|status| child(status, "StatusCode")?.attribute("Value"))
            .map(trim);
        let failure = [Failure::MissingAttribute, Failure::Syntax, Failure::Processing]
            .into_iter()
            .find(|f| code == Some(status_uri(Some(*f))));
        let is_ok = code.is_none_or(|code| code == status_uri(None));
        match (child(result, "Decision").map(|decision| trim(&decision.text)), failure) {
            (Some("Permit"), _) if is_ok => Some(Outcome::Decided(Effect::Permit)),
            (Some("Deny"), _) if is_ok => Some(Outcome::Decided(Effect::Deny)),
            (Some("NotApplicable"), _) if is_ok => Some(Outcome::NotApplicable),
            (Some("Indeterminate"), Some(failure)) => Some(Outcome::Indeterminate(failure)),
            _ => self.fail(result, "<Result> needs a <Decision>, with an error status if and only if that is Indeterminate"),
        }
    }

    fn obligations(&mut self, list: &Element, id_key: &str) -> Option<Vec<Obligation>> {
        let mut obligations = Vec::new();
        for item in &list.children {
            let mut assignments = Vec::new();
            for element in &item.children {
                let (id, data_type) =
                    (self.required(element, "AttributeId")?.to_owned(), self.data_type(element)?);
                let [category, issuer] =
                    ["Category", "Issuer"].map(|key| element.attribute(key).map(str::to_owned));
                assignments.push(Assignment {
                    id,
                    category,
                    issuer,
                    value: self.value(element, data_type)?,
                });
            }
            obligations
                .push(Obligation { id: self.required(item, id_key)?.to_owned(), assignments });
        }
        Some(obligations)
    }
}

fn child<'e>(element: &'e Element, name: &str) -> Option<&'e Element> {
    element.children.iter().find(|child| &*child.name == name)
}
