//! `profile` and `[documents]`: whose text a message holds, and how far it is trusted.

use std::fmt;

use schemars::JsonSchema;
use serde::Deserialize;

use super::{policy::Tag, values::choice};

choice! {
    /// The kind of client that a policy serves.
    #[derive(Default)]
    pub enum ProfileChoice {
        /// `coding` for a coding agent on this machine under an open policy, and otherwise `chat`.
        #[default]
        Auto = "auto",
        /// End users may be strangers.
        Chat = "chat",
        /// The user owns the agent and the project that it works on.
        Coding = "coding",
    }
}

/// How third-party text is marked inside user and system messages.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Documents {
    /// Names of the tags around a document, in any letter case.
    pub tags: Vec<Tag>,
    /// Other text that starts and ends a document.
    pub markers: Vec<Marker>,
    /// Whether the delimiters of LangChain's, LlamaIndex's and ReAct's stock prompts count.
    pub frameworks: bool,
}

impl Default for Documents {
    fn default() -> Self {
        let tags = [
            "document",
            "documents",
            "document_content",
            "doc",
            "docs",
            "context",
            "search_result",
            "search_results",
            "retrieved_context",
            "retrieved_documents",
            "source",
            "sources",
            "web_page",
            "tool_response",
            "observation",
        ];
        Self { tags: tags.map(|name| Tag(name.into())).into(), markers: Vec::new(), frameworks: true }
    }
}

/// The literal text before and after a document.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Marker {
    /// What stands before it.
    pub start: String,
    /// What stands after it; empty if the document runs to the end of its message.
    pub end: String,
}

/// The keys whose default the `coding` profile changes.
#[derive(Clone, Copy, PartialEq)]
pub enum GovernedKey {
    OnUser,
    OnTool,
    Secrets,
    Exfiltration,
    DocumentTags,
}

impl GovernedKey {
    pub const ALL: [Self; 5] =
        [Self::OnUser, Self::OnTool, Self::Secrets, Self::Exfiltration, Self::DocumentTags];

    pub fn path(self) -> &'static str {
        match self {
            Self::OnUser => "detect.on_user",
            Self::OnTool => "detect.on_tool",
            Self::Secrets => "reply.secrets",
            Self::Exfiltration => "reply.exfiltration",
            Self::DocumentTags => "documents.tags",
        }
    }

    /// What `coding` does while the key is not set.
    pub fn under_coding(self) -> &'static str {
        match self {
            Self::OnUser => "the user's turns are only recorded",
            Self::OnTool => "the project's own files are never cut",
            Self::Secrets => "sample secrets in an edit are only recorded",
            Self::Exfiltration => "images in an edit are only recorded",
            Self::DocumentTags => "tags inside pasted source files mark nothing",
        }
    }
}

/// The governed keys that the operator has set, which beat the profile.
#[derive(Clone, Default, PartialEq)]
pub struct ExplicitKeys(pub Vec<GovernedKey>);

impl ExplicitKeys {
    pub fn has(&self, key: GovernedKey) -> bool {
        self.0.contains(&key)
    }
}

impl fmt::Debug for ExplicitKeys {
    /// It says how the file was written, and is no setting.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("ExplicitKeys").finish_non_exhaustive()
    }
}
