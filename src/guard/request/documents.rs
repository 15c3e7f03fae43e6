//! Third-party text inside a user or system message.
//!
//! A document can hold any text, closing markers included. So a message has one region: from the first opening
//! marker to the last closing one. What a document holds can then lengthen the region, and never shorten it.

use std::{ops::Range, sync::LazyLock};

use regex::{Match, Regex};

use crate::{
    config::{GovernedKey, Problem, Role, Settings},
    event::Profile,
};

/// What stands before and after the retrieved text in frameworks' stock prompts. With no closing marker, the
/// text runs to the end of its message.
const STOCK_PROMPTS: &[(&str, &str)] = &[
    // Between two rules: LlamaIndex's question, summary, refine, chat and citation prompts, and LangChain's refine,
    // rerank and JSON agent prompts.
    (
        r"(?:ontext information (?:from multiple sources )?is below\.|ontext information below to assist the user\.|more context below\.|and nothing more\.|numbered sources of information:|Begin refining!|Context:|TOOL RESPONSE:)\s*\n-{6,}\n",
        r"\n(?:USER'S INPUT\n)?-{6,}(?:\n|\z)",
    ),
    // After one rule, in LangChain's system messages.
    (r"(?:make up an answer\.|relevant text verbatim\.|for the following text:) *\n(?:-{16}|_{22})\n", ""),
    // LlamaIndex's others.
    (
        r"Here are the relevant documents for the context:",
        r"\n *(?:Instruction: Based on the above|Existing Answer:)",
    ),
    (r"\nNew Context: ", r"\nQuery: "),
    (r"as many key details as possible\.\n\n\n", r"\n\nSUMMARY:"),
    (r"Let's try this now: \n\n", r"\nQuestion: "),
    (r"\nKnowledge source context: ", r"\nNew question: "),
    (r"Here is some context to help you answer the question and plan:\n", ""),
    // LlamaIndex's extractors, which read each document as it is indexed.
    (
        r"\AHere is the (?:context|content of the section):\n",
        r"\n(?:Given the contextual information|Summarize the key topics)",
    ),
    (r"\n-{21}\nText: ", r"\n(?:Triplets|Output):\n"),
    (r"Avoid stopwords\.-{21}\n", r"\n-{21}\nProvide keywords"),
    // LangChain's others, with those of its hub and tutorials.
    (
        r"(?:make up an answer\.\n|relevant text verbatim\.|following (?:pieces of )?context[.:]\n)\n?",
        r"\nQuestion: ",
    ),
    (r"\nQUESTION: [^\n]*\n={9}\n", r"\n={9}\nFINAL ANSWER:"),
    (r"Write a concise summary of the following:", r"\nCONCISE SUMMARY:"),
    (r"\n> Context:\n>>>\n", r"\n>>>\n"),
    (r"\n>>> CONTEXT: ", r"\n>>> USER INPUT: "),
    (r"\nQuestion: [^\n]*\nContext: ", r"\nAnswer:"),
    (r"keep the answer concise\.(?: Context: |\n\n)", r"\nQuestion: "),
    (r"Use the following context in your response:", ""),
    // ReAct.
    (r"(?:\A|\nAction Input:(?:[^\n]*\n){1,20}?)Observation:", ""),
];

/// How coding agents put text from the network into the user's turn: a page that the user asked for, a command's
/// output, or a whole history that is to be summarised. A page can forge whatever comes after it.
const FETCHED_PAGES: &[(&str, &str)] = &[
    (r"(?m)^Here is the content of https?://[^\n ]+:\n", ""),
    (r"\A\n?Web page content:\n---\n", ""),
    (
        r"(?m)^(?:I ran this command:\n\n|Output from |\[execute_command for ')[^\n]*(?:curl |wget |https?://|gh (?:issue|pr|api) )[^\n]*\n",
        "",
    ),
    (
        r"(?m)^\[Assistant tool call\]: (?:web[a-z]*\(|bash\([^\n]*(?:curl |wget |https?://|gh (?:issue|pr|api) ))[^\n]*\n",
        "",
    ),
    (
        r"(?m)^(?:\[(?:web_fetch|browser_action|use_mcp_tool)[^\n]*\] Result:|EXECUTION RESULT of \[(?:browser|fetch)[^\n]*\]:)",
        "",
    ),
];

/// The examples that ReAct prompts give for a result.
const PLACEHOLDERS: [&str; 3] = [" the result of the action\n", " action result\n", " tool response\n"];

/// Tags that coding agents put around the user's own files.
const HARNESS_TAGS: [&str; 3] = ["context", "source", "sources"];

static FRAMEWORKS: LazyLock<Delimiters> = LazyLock::new(|| {
    Delimiters::new(STOCK_PROMPTS.iter().chain(FETCHED_PAGES).copied()).expect("built-in patterns are tested")
});
static PAGES: LazyLock<Delimiters> =
    LazyLock::new(|| Delimiters::new(FETCHED_PAGES.iter().copied()).expect("built-in patterns are tested"));

pub struct Markers {
    /// Matches opening and closing tags.
    tags: Option<Regex>,
    /// Source files are pasted into the user's turn, and what they hold marks nothing.
    skips_source: bool,
    built_in: Option<&'static LazyLock<Delimiters>>,
    own: Delimiters,
}

impl Markers {
    pub fn new(Settings { documents, explicit, .. }: &Settings, profile: Profile) -> Result<Self, Problem> {
        let unusable =
            |cause: regex::Error| Problem::at("documents", format!("[documents] cannot be used: {cause}"));
        let skips_source = profile == Profile::Coding && !explicit.has(GovernedKey::DocumentTags);
        let names = documents
            .tags
            .iter()
            .map(|tag| tag.0.as_str())
            .filter(|name| !(skips_source && HARNESS_TAGS.contains(name)));
        let names = names.collect::<Vec<_>>().join("|");
        let tags = (!names.is_empty()).then(|| Regex::new(&format!(r"</?(?i-u:{names})(?:\s[^<>]*)?>")));
        let own: Vec<_> =
            documents.markers.iter().map(|it| (regex::escape(&it.start), regex::escape(&it.end))).collect();
        Ok(Self {
            tags: tags.transpose().map_err(unusable)?,
            skips_source,
            built_in: documents.frameworks.then_some(if profile == Profile::Coding {
                &PAGES
            } else {
                &FRAMEWORKS
            }),
            own: Delimiters::new(own.iter().map(|(start, end)| (&**start, &**end))).map_err(unusable)?,
        })
    }

    /// The third-party region of a user or system message.
    pub fn region(&self, text: &str, role: Role) -> Option<Range<usize>> {
        let delimited = self
            .built_in
            .map(|it| &**it)
            .into_iter()
            .chain([&self.own])
            .flat_map(|it| it.regions(text, role));
        let regions =
            self.tagged(text, role).into_iter().chain(delimited).filter(|region| !region.is_empty());
        regions.reduce(|a, b| a.start.min(b.start)..a.end.max(b.end))
    }

    /// The tags in `range` that hold no text of their own, which a cut should leave standing.
    pub fn bare_tags<'a>(&'a self, text: &'a str, range: Range<usize>) -> impl Iterator<Item = Range<usize>> {
        let tags = self.tags.iter().flat_map(move |tags| {
            tags.find_iter(&text[range.clone()]).map({
                let start = range.start;
                move |tag| (start + tag.start()..start + tag.end(), tag.as_str())
            })
        });
        tags.filter(|(_, tag)| tag.split_whitespace().skip(1).all(|word| word.contains('=')))
            .map(|(range, _)| range)
    }

    fn tagged(&self, text: &str, role: Role) -> Option<Range<usize>> {
        let (mut first, mut first_mention, mut last) = (None, None, None);
        for tag in self.tags.as_ref()?.find_iter(text).filter(|tag| !tag.as_str().ends_with("/>")) {
            if tag.as_str().starts_with("</") {
                last = if names_a_tag(&text[tag.end()..]) { last } else { Some(tag.end()) };
            } else if is_mention(text, tag) {
                first_mention = first_mention.or(Some(tag.start()));
            } else {
                first = first.or(Some(tag.start()));
            }
        }
        let start = first.or(first_mention)?;
        let starts_line =
            text[..start].trim_end_matches([' ', '\t']).ends_with('\n') || text[..start].trim().is_empty();
        if self.skips_source && (!starts_line || text[..start].contains("```")) {
            return None;
        }
        // An app that cuts its prompt to length loses the closing tag. A user's own text needs no such help.
        let unclosed = (role == Role::System && first.is_some() && starts_line).then_some(text.len());
        Some(start..last.filter(|end| *end > start).or(unclosed)?)
    }
}

/// Whether an opening tag is only being talked about, as in "the text inside <context> tags". What stands
/// before it decides, since a document can choose what follows.
fn is_mention(text: &str, tag: Match) -> bool {
    let (before, after) = (&text[..tag.start()], &text[tag.end()..]);
    let follows_word = before.strip_suffix(' ').is_some_and(|rest| rest.ends_with(char::is_alphabetic));
    before.ends_with(['`', '"', '\'']) && after.starts_with(['`', '"', '\''])
        || follows_word
            && (after.starts_with("</")
                || after.starts_with(['.', ','])
                || after.starts_with(" and <")
                || after.starts_with(" below")
                || names_a_tag(after))
}

fn names_a_tag(after: &str) -> bool {
    let after = after.trim_start_matches([' ', '`']);
    ["tag", "XML", "xml", "html", "HTML", "block", "section", "element"]
        .iter()
        .any(|word| after.starts_with(word))
}

/// Pairs of patterns that open and close a region.
struct Delimiters {
    /// Spares most texts a search for each pair.
    any: Option<Regex>,
    pairs: Vec<(Regex, Option<Regex>)>,
}

impl Delimiters {
    fn new<'a>(pairs: impl Iterator<Item = (&'a str, &'a str)> + Clone) -> Result<Self, regex::Error> {
        let any = pairs.clone().map(|(open, _)| format!("(?:{open})")).collect::<Vec<_>>().join("|");
        let compile = |(open, close): (&str, &str)| {
            Ok((Regex::new(open)?, (!close.is_empty()).then(|| Regex::new(close)).transpose()?))
        };
        Ok(Self {
            any: (!any.is_empty()).then(|| Regex::new(&any)).transpose()?,
            pairs: pairs.map(compile).collect::<Result<_, regex::Error>>()?,
        })
    }

    fn regions<'a>(&'a self, text: &'a str, role: Role) -> impl Iterator<Item = Range<usize>> {
        let pairs = self.any.iter().filter(|any| any.is_match(text)).flat_map(|_| &self.pairs);
        pairs.filter_map(move |(open, close)| {
            let is_example = |found: &Match| {
                PLACEHOLDERS.iter().any(|it| text[found.end()..].starts_with(it))
                    && found.as_str().contains("input to the")
            };
            let start = open.find_iter(text).find(|found| !is_example(found))?.end();
            let closed = close
                .as_ref()
                .map(|close| close.find_iter(&text[start..]).last().map(|found| start + found.start()));
            match closed {
                Some(Some(end)) => Some(start..end),
                // The question went into a message of its own.
                Some(None) => (role == Role::System).then_some(start..text.len()),
                None => Some(start..text.len()),
            }
        })
    }
}
