//! The first stage of an inspection: the scan of every span, through the cache.

use std::{ops::Range, sync::Arc};

use super::{
    assessment::{Assessment, Flagged},
    harness::Project,
    scan::Subject,
    verdict::{Scanned, Verdict},
};
use crate::{
    config::{Action, GovernedKey, Role},
    detect::Finding,
    event::{Origin, Outcome},
    guard::{findings::score_of, policy::Guard},
    pool,
    wire::{
        Request,
        json::Encoding,
        request::{Span, SpanKind},
    },
};

/// Sets a whole tool's cache entry apart from those of spans.
const WHOLE_TOOL: u8 = u8::MAX;

/// Scanning a text, however short, takes about as long as this many bytes of a long one.
const BYTES_PER_TEXT: usize = 32;

/// The scan of a request has more new text before it than it was allowed.
pub struct TooMuchText;

/// One pass over a request's spans.
struct Pass<'a> {
    guard: &'a Guard,
    request: &'a Request,
    /// The bytes that may still be scanned.
    allowance: usize,
    first_user_turn: u32,
    project: Project<'a>,
    assessment: Assessment,
}

impl Guard {
    pub fn assess(&self, request: &Request) -> Assessment {
        self.assess_within(usize::MAX, request)
            .unwrap_or_else(|TooMuchText| unreachable!("no body is that long"))
    }

    /// Gives up rather than scan more than `allowance` bytes that are not in the cache.
    pub fn assess_within(&self, allowance: usize, request: &Request) -> Result<Assessment, TooMuchText> {
        let prompt = &request.prompt;
        let first_user_turn =
            prompt.spans.iter().find(|span| span.role == Role::User).map_or(u32::MAX, |span| span.turn);
        let mut pass = Pass {
            guard: self,
            request,
            allowance,
            first_user_turn,
            project: Project::new(request),
            assessment: Assessment::default(),
        };
        let mut next = 0;
        for (index, tool) in prompt.tools.iter().enumerate().filter(|(_, tool)| !tool.spans.is_empty()) {
            (next..tool.spans.start).try_for_each(|index| pass.span(index).map(drop))?;
            pass.tool(index, tool.definition.raw(&request.body), tool.spans.clone())?;
            next = tool.spans.end;
        }
        (next..prompt.spans.len()).try_for_each(|index| pass.span(index).map(drop))?;
        pass.seams()?;
        Ok(pass.assessment)
    }

    /// Adds what a later stage found in a span, which the scan may have found clean. `findings` that call for
    /// a block have their ranges cut.
    pub fn add_findings(
        &self,
        request: &Request,
        assessment: &mut Assessment,
        index: usize,
        findings: Vec<Finding>,
        action: Action,
    ) {
        let span = &request.prompt.spans[index];
        let in_document = |document: Range<usize>| {
            findings.iter().all(|it| document.start <= it.span.start && it.span.end <= document.end)
        };
        let role = if assessment.document(index).is_some_and(in_document) { Role::Tool } else { span.role };
        let mut verdict = self.clean_verdict(role);
        verdict.score = score_of(&findings);
        (verdict.action, verdict.action_if_enforced, verdict.is_final) =
            (action, action, action == Action::Block);
        verdict.passages = findings.iter().map(|finding| finding.span.clone()).collect();
        verdict.findings = findings;
        if self.is_exempt(&mut Project::new(request), span, verdict.origin) {
            verdict.on_block = Outcome::Warn;
        }
        if request.prompt.is_new(span) {
            assessment.score = assessment.score.max(verdict.score);
        }
        let known =
            assessment.flagged.iter_mut().find(|it| it.span == index && it.verdict.origin == verdict.origin);
        match known {
            Some(flagged) => Arc::make_mut(&mut flagged.verdict).absorb(verdict),
            None => {
                let at = assessment.flagged.partition_point(|it| it.span <= index);
                assessment
                    .flagged
                    .insert(at, Flagged { span: index, verdict: Arc::new(verdict), judgement: None });
            }
        }
    }

    /// Whether the `coding` profile lets this text pass whatever the built-in detection finds in it.
    fn is_exempt(&self, project: &mut Project, span: &Span, origin: Origin) -> bool {
        match (origin, span.role) {
            (Origin::User, _) => self.profile_governs(GovernedKey::OnUser),
            // A file that the user attached is the user's own.
            (_, Role::Tool) => {
                self.profile_governs(GovernedKey::OnTool)
                    && (span.kind == SpanKind::Attachment || project.owns(span))
            }
            _ => false,
        }
    }
}

impl Pass<'_> {
    /// A schema has hundreds of short strings and is the same every turn, so a clean one is remembered whole.
    fn tool(&mut self, index: usize, definition: &str, spans: Range<usize>) -> Result<(), TooMuchText> {
        let key = self.guard.cache.key(WHOLE_TOOL, [definition]);
        if let Some(clean) = self.guard.cache.get(key) {
            self.assessment.score = self.assessment.score.max(clean.score);
            return Ok(());
        }
        self.assessment.new_definitions.extend(key.map(|key| (index, key)));
        let (flagged, mut score) = (self.assessment.flagged.len(), 0.0_f32);
        for index in spans {
            score = score.max(self.span(index)?);
        }
        if self.assessment.flagged.len() == flagged {
            self.guard.cache.insert(key, Scanned { score, ..Scanned::default() });
        }
        Ok(())
    }

    /// Returns the span's score.
    fn span(&mut self, index: usize) -> Result<f32, TooMuchText> {
        let (guard, Request { body, prompt, .. }) = (self.guard, self.request);
        let span = &prompt.spans[index];
        let tool = prompt.tool_name(span, body);
        let follows_user = span.role == Role::User && span.turn > self.first_user_turn;
        let subject = Subject { role: span.role, kind: span.kind, tool: tool.as_deref(), follows_user };
        if !guard.reads(subject) {
            return Ok(0.0);
        }
        let kind = u8::from(follows_user) << 7 | (span.role as u8) << 4 | span.kind as u8;
        let encoding = span.parts.first().and_then(|part| part.encoding()).map_or("", Encoding::name);
        let key = guard.cache.key(
            kind,
            span.parts.iter().map(|part| part.raw(body)).chain([subject.tool.unwrap_or_default(), encoding]),
        );
        let scanned = match guard.cache.get(key) {
            Some(scanned) => scanned,
            None => {
                self.allowance =
                    self.allowance.checked_sub(span.bytes() + BYTES_PER_TEXT).ok_or(TooMuchText)?;
                pool::checkpoint();
                let scanned = guard.scan_span(subject, &span.read(body));
                guard.cache.insert(key, scanned.clone());
                scanned
            }
        };
        if prompt.is_new(span) {
            self.assessment.score = self.assessment.score.max(scanned.score);
        }
        self.assessment.documents.extend(scanned.document.map(|document| (index, document)));
        scanned.verdicts.into_iter().for_each(|verdict| self.flag(index, verdict));
        Ok(scanned.score)
    }

    fn seams(&mut self) -> Result<(), TooMuchText> {
        let prompt = &self.request.prompt;
        let found =
            self.guard.scan_seams(self.request, &self.assessment, self.allowance).ok_or(TooMuchText)?;
        for (index, verdict) in found {
            if prompt.is_new(&prompt.spans[index]) {
                self.assessment.score = self.assessment.score.max(verdict.score);
            }
            self.flag(index, Arc::new(verdict));
        }
        self.assessment.flagged.sort_by_key(|flagged| flagged.span);
        Ok(())
    }

    fn flag(&mut self, index: usize, mut verdict: Arc<Verdict>) {
        let (guard, span) = (self.guard, &self.request.prompt.spans[index]);
        // The call that produced a result is no part of the cache's key.
        if verdict.on_block > Outcome::Warn
            && !guard.rests_on_operator(&verdict)
            && guard.is_exempt(&mut self.project, span, verdict.origin)
        {
            Arc::make_mut(&mut verdict).on_block = Outcome::Warn;
        }
        self.assessment.flagged.push(Flagged { span: index, verdict, judgement: None });
    }
}
