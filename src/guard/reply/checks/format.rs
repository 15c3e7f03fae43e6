//! The check that an answer is JSON, and matches the operator's schema.

use std::sync::Arc;

use super::{
    check::{Purpose, Reply, ReplyCheck, Setup},
    matched::Match,
};
use crate::{
    config::{Check, Problem, Severity},
    detect::{RuleInfo, sensitive::decoded::Tail},
    guard::findings::builtin,
    wire::json::Json,
};

pub struct Format {
    rule: Arc<RuleInfo>,
    schema: Option<(boon::Schemas, boon::SchemaIndex)>,
}

impl ReplyCheck for Format {
    type State = ();

    fn build(setup: &Setup) -> Result<Vec<Self>, Problem> {
        let reply = &setup.settings.reply;
        if setup.purpose != Purpose::Answer || reply.json == Check::Off {
            return Ok(Vec::new());
        }
        let label = "reply not in the required format";
        let rule = builtin("json-format", "format", label, Severity::Medium, reply.json.into());
        Ok(vec![Self { rule, schema: reply.json_schema.as_deref().map(compile_schema).transpose()? }])
    }

    fn advance(&self, (): &mut (), answer: Tail, reply: &mut Reply) -> usize {
        // Our parser goes first because it bounds the number of values.
        let value = Json::lenient(answer.text).ok().and_then(|_| serde_json::from_str(answer.text).ok());
        let fits = |value| {
            self.schema.as_ref().is_none_or(|(schemas, index)| schemas.validate(&value, *index).is_ok())
        };
        reply.matches.extend((!value.is_some_and(fits)).then(|| Match::new(&self.rule, 0..answer.end())));
        answer.end()
    }
}

fn compile_schema(text: &str) -> Result<(boon::Schemas, boon::SchemaIndex), Problem> {
    const NAME: &str = "urn:promptgate:json_schema";
    let problem =
        |cause: String| Problem::at("json_schema", format!("`json_schema` is not a JSON Schema: {cause}"));
    let schema = serde_json::from_str(text).map_err(|cause| problem(cause.to_string()))?;
    let (mut compiler, mut schemas) = (boon::Compiler::new(), boon::Schemas::new());
    // With no loaders, a `$ref` cannot reach a file.
    compiler.use_loader(Box::new(boon::SchemeUrlLoader::new()));
    compiler.add_resource(NAME, schema).map_err(|cause| problem(format!("{cause:#}")))?;
    let index = compiler.compile(NAME, &mut schemas).map_err(|cause| problem(format!("{cause:#}")))?;
    Ok((schemas, index))
}
