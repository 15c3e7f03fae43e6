//! Which API a method and path mean, however the path is spelled.
//!
//! The upstream is sent the path as it was understood here, so the two cannot read it differently.

use http::Method;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use super::{
    Dialect,
    endpoint::{Endpoint, GuardRoute, Operation},
};

const ESCAPED: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~').remove(b':').remove(b'@');

const ANY_METHOD: &[&str] = &["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"];
const LITELLM: &str = "/beta/litellm_basic_guardrail_api";

/// The gateway's own endpoints.
const GUARD_API: &[Endpoint] = &[
    Endpoint::new(&["POST"], "/v1/promptgate/scan", Operation::Guard(GuardRoute::Scan)),
    Endpoint::new(&["POST"], "/v1/promptgate/portkey", Operation::Guard(GuardRoute::Portkey)),
    Endpoint::new(&["POST"], LITELLM, Operation::Guard(GuardRoute::LiteLlm)),
    Endpoint::new(&["GET", "HEAD"], "/v1/promptgate/openapi.json", Operation::Guard(GuardRoute::OpenApi)),
    Endpoint::new(ANY_METHOD, "/v1/promptgate/*", Operation::Guard(GuardRoute::Unknown)),
    Endpoint::new(ANY_METHOD, LITELLM, Operation::Guard(GuardRoute::Unknown)),
];

/// The providers' endpoints that belong to no dialect.
const RELAYED: &[Endpoint] = &[
    Endpoint::new(&["GET", "HEAD", "DELETE"], "/v1/models/*", Operation::Relay),
    Endpoint::new(&["POST"], "/v1/embeddings", Operation::Embed),
    Endpoint::new(&["POST"], "/v1/moderations", Operation::Relay),
    Endpoint::new(&["GET", "POST", "DELETE"], "/v1/audio/*", Operation::Relay),
    Endpoint::new(&["POST"], "/v1/images/*", Operation::Relay),
    Endpoint::new(&["GET", "POST"], "/v1/files", Operation::Relay),
    Endpoint::new(&["GET", "DELETE"], "/v1/files/{id}", Operation::Relay),
    Endpoint::new(&["POST"], "/v1/uploads/*", Operation::Relay),
    Endpoint::new(&["OPTIONS"], "/v1/*", Operation::Relay),
];

/// A request's path, understood.
#[derive(Debug, PartialEq)]
pub struct Route {
    /// `None` for a path that is not known, which could run or return a conversation uninspected.
    endpoint: Option<&'static Endpoint>,
    pub dialect: Option<Dialect>,
    /// The normal spelling, such as `/v1/chat/completions`.
    pub path: String,
    /// The path below the upstream's base URL, or else below the server's root.
    target: String,
    from_root: bool,
    /// The model that an Azure path picks.
    pub deployment: Option<String>,
}

/// A path that servers are known to read in different ways.
#[derive(Debug, PartialEq, thiserror::Error)]
#[error("the path holds characters that servers read in different ways, or is not UTF-8")]
pub struct BadPath;

/// The decoded segments of a path, without empty and dot segments.
pub fn segments(path: &str) -> Result<Vec<std::borrow::Cow<'_, str>>, BadPath> {
    let mut segments: Vec<std::borrow::Cow<str>> = Vec::with_capacity(4);
    for raw in path.split('/') {
        let segment = percent_decode_str(raw).decode_utf8().map_err(|_| BadPath)?;
        // Model names hold slashes, which SDKs escape.
        let in_model_name =
            || segments.last().is_some_and(|last| last == "models") && !segment.contains("..");
        let ambiguous = |c: char| !c.is_ascii_graphic() || matches!(c, '\\' | '%' | ';' | '?' | '#');
        match &*segment {
            "" | "." => {}
            ".." => drop(segments.pop()),
            _ if segment.contains(ambiguous) || segment.ends_with('.') => return Err(BadPath),
            _ if segment.contains('/') && !in_model_name() => return Err(BadPath),
            _ => segments.push(segment),
        }
    }
    Ok(segments)
}

impl Route {
    /// Understands the segments that follow any app name.
    pub fn new(method: &Method, segments: &[impl AsRef<str>]) -> Self {
        let is =
            |at: usize, word: &str| segments.get(at).is_some_and(|it| it.as_ref().eq_ignore_ascii_case(word));
        // A base URL may lack `/v1`, double it, or keep a provider's own prefix.
        let mut start = 0;
        while ["v1", "openai", "v1beta", "beta"].iter().any(|word| is(start, word))
            || (is(start, "api") && is(start + 1, "v1"))
        {
            start += 1;
        }
        let deployment =
            (is(start, "deployments") && segments.len() > start + 2).then(|| segments[start + 1].as_ref());
        let azure = deployment.is_some() || (start > 0 && is(start - 1, "openai") && !is(0, "v1beta"));
        let rest = &segments[start + if deployment.is_some() { 2 } else { 0 }..];

        let tables = Dialect::ALL.into_iter().map(|dialect| (Some(dialect), dialect.api().endpoints()));
        let (dialect, endpoint) = tables
            .chain([(None, GUARD_API), (None, RELAYED)])
            .find_map(|(dialect, table)| {
                Some((dialect, Some(table.iter().find(|it| it.matches(method.as_str(), rest))?)))
            })
            .unwrap_or_default();

        let mut tail = String::with_capacity(32);
        let mut words = endpoint.into_iter().flat_map(Endpoint::words);
        for segment in rest {
            tail.push('/');
            match words.next().filter(|word| word.eq_ignore_ascii_case(segment.as_ref())) {
                Some(word) => tail.push_str(word),
                None => tail.extend(utf8_percent_encode(segment.as_ref(), ESCAPED)),
            }
        }
        let outside_api = start == 0 && endpoint.is_none() && !azure;
        let version = if endpoint.is_some_and(|it| it.pattern == LITELLM) { "/beta" } else { "/v1" };
        let path = if outside_api { tail.clone() } else { [version, &tail].concat() };
        let target = match deployment {
            Some(name) => format!("/openai/deployments/{}{tail}", utf8_percent_encode(name, ESCAPED)),
            None if azure => format!("/openai{tail}"),
            None => tail,
        };
        Self {
            endpoint,
            dialect,
            path,
            target,
            from_root: azure || outside_api,
            deployment: deployment.map(Into::into),
        }
    }

    pub fn operation(&self) -> Option<Operation> {
        self.endpoint.map(|endpoint| endpoint.operation)
    }

    /// The route's pattern, or `other`: a label that no client can choose.
    pub fn name(&self) -> &'static str {
        self.endpoint.map_or("other", |endpoint| endpoint.pattern)
    }

    /// The path to call on an upstream whose base URL has the path `base`.
    pub fn upstream_path(&self, base: &str) -> String {
        let root = || base.trim_end_matches("/v1").trim_end_matches("/openai");
        [if self.from_root { root() } else { base }, &self.target].concat()
    }

    /// Whether the path is Azure's, where keys go in `api-key`.
    pub fn is_azure(&self) -> bool {
        self.from_root && self.target.starts_with("/openai/")
    }

    /// Whether `[unread] routes` lists this path or one above it.
    pub fn is_listed(&self, prefixes: &[String]) -> bool {
        prefixes.iter().any(|prefix| {
            let mut path = self.path.split('/').filter(|segment| !segment.is_empty());
            let mut words = prefix.split('/').filter(|word| !["", "*"].contains(word));
            !prefix.is_empty()
                && words.all(|word| path.next().is_some_and(|it| it.eq_ignore_ascii_case(word)))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn route(method: Method, path: &str) -> Route {
        Route::new(&method, &segments(path).unwrap())
    }

    #[test]
    fn every_spelling_of_a_guarded_path_is_guarded() {
        for path in [
            "/v1/chat/completions/",
            "//v1//Chat/./COMPLETIONS",
            "/chat/completions",
            "/v1/v1/chat/completions",
            "/v1/models/../chat/%63ompletions",
            "/v1/audio/%2e%2e/chat/completions",
            "/api/v1/chat/completions",
            "/openai/v1/chat/completions",
            "/v1beta/openai/chat/completions",
        ] {
            let route = route(Method::POST, path);
            assert_eq!(
                (route.dialect, &*route.upstream_path("/x/v1")),
                (Some(Dialect::Chat), "/x/v1/chat/completions")
            );
        }
    }

    #[test]
    fn ambiguous_paths_are_refused() {
        for path in [
            "/v1/chat%2Fcompletions",
            "/v1/audio/..;/chat",
            "/v1/audio/%252e%252e/x",
            "/v1/models/..%2Fchat",
            "/a%5Cb",
            "/a%20",
        ] {
            assert_eq!(segments(path), Err(BadPath), "{path}");
        }
    }

    #[test]
    fn azure_paths_and_ids_keep_their_shape() {
        let azure = route(Method::POST, "/openai/deployments/My-GPT/chat/completions");
        assert_eq!((azure.dialect, azure.deployment.as_deref()), (Some(Dialect::Chat), Some("My-GPT")));
        for base in ["", "/v1", "/openai", "/openai/v1"] {
            assert_eq!(azure.upstream_path(base), "/openai/deployments/My-GPT/chat/completions");
        }
        assert_eq!(route(Method::GET, "/v1/models/Org%2FM:1").upstream_path("/v1"), "/v1/models/Org%2FM:1");
        assert_eq!(route(Method::POST, "/api/chat").upstream_path("/v1"), "/api/chat");
    }

    #[test]
    fn a_listed_prefix_covers_whole_segments_only() {
        let listed = |path, prefix: &str| route(Method::GET, path).is_listed(&[prefix.into()]);
        assert!(
            listed("/v1/batches/b1", "/v1/batches/")
                && listed("/v1/batches", "/v1/batches/*")
                && listed("/x", "*")
        );
        assert!(!listed("/v1/batches2", "/v1/batches") && !listed("/v1/batches", ""));
    }
}
