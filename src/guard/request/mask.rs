//! Sensitive values swapped for placeholders on the way up.

use std::collections::HashMap;

use ring::hmac;

use crate::{
    config::{Action, Mask, Problem, Severity},
    detect::{
        Finding,
        sensitive::{Family, PERSONAL_DATA, SECRETS},
    },
    guard::{builtin, finding},
    wire::{json::Unescaped, splice::Splice},
};

/// Keys the canary, the placeholders and approvals, so that replicas agree on them.
pub const SECRET_VARIABLE: &str = "PROMPTGATE_SECRET";

/// The values of one request, by placeholder.
pub type Originals = HashMap<String, String>;

pub struct Masker {
    secret: String,
    families: Vec<&'static Family>,
}

impl Masker {
    pub fn new(mask: &Mask, secret: Option<&str>) -> Result<Option<Self>, Problem> {
        let chosen = [(mask.secrets, &SECRETS), (mask.personal_data, &PERSONAL_DATA)];
        let families: Vec<_> = chosen.into_iter().filter_map(|(on, family)| on.then_some(family)).collect();
        match secret {
            _ if families.is_empty() => Ok(None),
            Some(secret) => Ok(Some(Self { secret: secret.into(), families })),
            None => Err(Problem::at(
                "mask",
                format!(
                    "[mask] needs the variable {SECRET_VARIABLE}: a long random value, the same on every replica. \
                     Without a key, the provider could guess values from their placeholders"
                ),
            )),
        }
    }

    /// Hides the same values from the judge, keeping offsets true.
    pub fn star_out(&self, text: &mut String) {
        self.families.iter().for_each(|family| family.star_out(text));
    }

    /// The edits that mask `text`, and a finding for the first value of each format.
    pub fn mask(&self, text: &str, originals: &mut Originals) -> (Vec<Splice>, Vec<Finding>) {
        let view = Unescaped::new(text);
        let (mut splices, mut findings) = (Vec::new(), Vec::<Finding>::new());
        for family in &self.families {
            for (recogniser, range) in family.find(&view.text) {
                let value = &view.text[range.clone()];
                let placeholder = format!("{}_{}", recogniser.tag, keyed_hex(&self.secret, value));
                originals.entry(placeholder.clone()).or_insert_with(|| value.into());
                let range = view.original(range);
                if findings.iter().all(|earlier| earlier.rule.id != recogniser.id) {
                    let rule = builtin(
                        recogniser.id,
                        family.category,
                        recogniser.label,
                        Severity::Low,
                        Action::Redact,
                    );
                    findings.push(finding(&rule, range.clone()));
                }
                splices.push(Splice::new(range, placeholder));
            }
        }
        (splices, findings)
    }
}

/// Twelve hex digits of HMAC-SHA256.
pub fn keyed_hex(secret: &str, text: &str) -> String {
    let tag = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes()), text.as_bytes());
    tag.as_ref()[..6].iter().map(|byte| format!("{byte:02x}")).collect()
}
