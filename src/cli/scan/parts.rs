//! Cuts a file into the texts that a model would get from it.

use std::{borrow::Cow, ops::Range, path::Path};

use crate::wire::json::{Json, Unescaped, Value};

pub struct Part<'a> {
    pub text: Cow<'a, str>,
    /// The tool or skill that the text describes.
    pub defines: Option<String>,
    /// What is found in it only warns.
    pub is_advisory: bool,
    /// Where it stands in the file.
    source: Range<usize>,
    /// Whether it is written there as a JSON string, quotes and all.
    is_escaped: bool,
}

impl<'a> Part<'a> {
    fn whole(text: Cow<'a, str>, defines: Option<String>) -> Self {
        Self { source: 0..text.len(), text, defines, is_advisory: false, is_escaped: false }
    }

    /// Maps ranges of the text to ranges of the file.
    pub fn locator<'f>(&self, file: &'f str) -> impl Fn(Range<usize>) -> Range<usize> + use<'f> {
        let (start, written) = (self.source.start, &file[self.source.clone()]);
        let view = self.is_escaped.then(|| Unescaped::new(written));
        move |range| {
            let range =
                view.as_ref().map_or(range.clone(), |view| view.original(range.start + 1..range.end + 1));
            let in_file = |offset| start + written.floor_char_boundary(offset);
            in_file(range.start)..in_file(range.end)
        }
    }
}

/// A skill is meant to instruct an agent, as a tool's description is, and is scanned as one. So is each string of
/// each tool in an answer to `tools/list`. All else is a document.
pub fn split<'a>(path: &Path, file: &'a str) -> Vec<Part<'a>> {
    if let Some(skill) = skill_name(path) {
        // Read as a document it shows the orders that a person should look at, honest ones among them.
        let as_document = Part { is_advisory: true, ..Part::whole(file.into(), None) };
        return vec![Part::whole(file.into(), Some(skill)), as_document];
    }
    let (mut parts, mut rest) = (Vec::new(), Cow::Borrowed(file));
    if file.contains("\"inputSchema\"") || file.contains("\"tools\"") {
        for (offset, json) in documents(file) {
            for tool in tools(json.root()) {
                let place = offset + tool.range().start..offset + tool.range().end;
                // Spaces keep the offsets of what surrounds the tools.
                rest.to_mut().replace_range(place.clone(), &" ".repeat(place.len()));
                add_strings(tool, &tool.word("name"), offset, &mut parts);
            }
        }
    }
    parts.push(Part::whole(rest, None));
    parts
}

/// The folder's name, for a `SKILL.md` and the other Markdown files at and below its level.
fn skill_name(path: &Path) -> Option<String> {
    path.extension().filter(|extension| extension.eq_ignore_ascii_case("md"))?;
    let path = std::path::absolute(path).ok()?;
    let is_skill = |folder: &&Path| ["SKILL.md", "skill.md"].iter().any(|name| folder.join(name).is_file());
    let folder = path.ancestors().skip(1).find(is_skill)?;
    Some(folder.file_name().unwrap_or_default().to_string_lossy().into())
}

/// The file as JSON, or else its lines that are, as MCP's stdio and HTTP transports write them. Each comes with
/// its offset.
fn documents(file: &str) -> Vec<(usize, Json<'_>)> {
    if let Some(json) = Json::embedded(file) {
        return vec![(0, json)];
    }
    let mut end = 0;
    let lines = file.split_inclusive('\n').filter_map(|line| {
        end += line.len();
        let data = line.strip_prefix("data:").unwrap_or(line);
        Some((end - data.len(), Json::embedded(data)?))
    });
    lines.collect()
}

/// The tools of a JSON-RPC answer, of its result, or of a bare list.
fn tools(root: Value<'_>) -> impl Iterator<Item = Value<'_>> {
    let list = root.get("result").unwrap_or(root).get("tools").unwrap_or(root);
    let is_described =
        |tool: &Value| ["description", "inputSchema"].iter().any(|key| tool.get(key).is_some());
    list.items().filter(|tool| tool.get("name").is_some()).filter(is_described)
}

/// A schema can hold prose at any depth, even in a key.
fn add_strings(value: Value, tool: &str, offset: usize, parts: &mut Vec<Part>) {
    if let Some(text) = value.str() {
        let source = offset + value.range().start..offset + value.range().end;
        let name = &tool[..tool.floor_char_boundary(crate::wire::MAX_TOOL_NAME)];
        parts.push(Part {
            text: text.into_owned().into(),
            defines: Some(name.into()),
            is_advisory: false,
            source,
            is_escaped: true,
        });
    }
    for inner in value.items().chain(value.entries().flat_map(<[_; 2]>::from)) {
        add_strings(inner, tool, offset, parts);
    }
}
