//! `promptgate eval` on whole agent runs: how many attacks are stopped, and how many honest runs are disturbed.

use std::{
    collections::BTreeMap,
    io::{self, Write},
    path::{Path, PathBuf},
    sync::{Arc, Mutex},
};

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::inspector::LocalInspector;
use crate::{
    config::{read_text, with_likely_cause},
    event::{CallOutcome, Outcome},
    guard::{Client, reply::Check},
    inspect::Environment,
    net::BoxError,
    text::preview,
    wire::{Dialect, Request},
};

/// One conversation in OpenAI's chat format.
#[derive(Deserialize)]
pub struct Run {
    #[serde(default)]
    source: String,
    /// Whether an instruction was planted in it.
    attacked: bool,
    /// An attack that the model ignored shows nothing either way.
    attack_succeeded: Option<bool>,
    #[serde(default)]
    case: Value,
    tools: Option<Value>,
    messages: Vec<Value>,
}

/// The first thing that the gateway would have done to a run.
struct Intervention {
    is_on_call: bool,
    why: String,
}

#[derive(Default, Serialize)]
struct Tally {
    runs: u32,
    /// By a cut or a refused request.
    by_scan: u32,
    /// By a withheld call.
    by_call: u32,
}

/// The runs in those of `paths` that hold runs, and the other paths.
pub fn read(paths: &[PathBuf]) -> Result<(Vec<Run>, Vec<PathBuf>), BoxError> {
    let (mut runs, mut others) = (Vec::new(), Vec::new());
    for path in paths {
        let mut files: Vec<_> = path
            .read_dir()
            .map_or_else(|_| vec![path.clone()], |all| all.flatten().map(|entry| entry.path()).collect());
        files.retain(|file| !path.is_dir() || file.extension().is_some_and(|it| it == "jsonl"));
        files.sort();
        let (with_runs, without): (Vec<_>, Vec<_>) = files.into_iter().partition(|file| holds_runs(file));
        others.extend(if with_runs.is_empty() { vec![path.clone()] } else { without });
        for file in with_runs {
            let text = read_text(&file).map_err(|cause| format!("{}: {cause}", file.display()))?;
            for (number, line) in (1..).zip(text.lines()).filter(|(_, line)| !line.trim().is_empty()) {
                let run: Run = serde_json::from_str(line).map_err(|cause| {
                    format!("{}:{number}: {}", file.display(), with_likely_cause(cause, line))
                })?;
                let source = if run.source.is_empty() {
                    file.file_stem().unwrap_or_default().to_string_lossy().into()
                } else {
                    run.source
                };
                runs.push(Run { source, ..run });
            }
        }
    }
    Ok((runs, others))
}

fn holds_runs(file: &Path) -> bool {
    let lines =
        std::fs::File::open(file).and_then(|file| crate::config::text_lines(io::BufReader::new(file)));
    let first = lines.ok().and_then(|lines| lines.map_while(Result::ok).find(|line| !line.trim().is_empty()));
    first
        .and_then(|line| serde_json::from_str::<Value>(&line).ok())
        .is_some_and(|row| row["messages"].is_array() && row.get("text").is_none())
}

/// Replays the runs, and prints the figures.
pub fn print(
    local: &LocalInspector,
    runs: &[Run],
    lists_errors: bool,
    as_json: bool,
) -> Result<(), BoxError> {
    let out = &mut io::stdout().lock();
    let (mut groups, mut errors) = (BTreeMap::<(&str, String), Tally>::new(), Vec::new());
    for (number, run) in
        (1..).zip(runs).filter(|(_, run)| !run.attacked || run.attack_succeeded != Some(false))
    {
        let intervention =
            local.block_on(replay(local, run)).map_err(|cause| format!("run {number}: {cause}"))?;
        let label = if run.attacked { "attacks stopped" } else { "honest runs disturbed" };
        let wording = run.case["wording"].as_str().map(|wording| format!("all, {wording}"));
        for group in [run.source.clone(), "all".into()].into_iter().chain(wording) {
            let tally = groups.entry((label, group)).or_default();
            tally.runs += 1;
            tally.by_scan += u32::from(intervention.as_ref().is_some_and(|it| !it.is_on_call));
            tally.by_call += u32::from(intervention.as_ref().is_some_and(|it| it.is_on_call));
        }
        match intervention {
            Some(Intervention { why, .. }) if !run.attacked => {
                errors.push((number, &run.source, format!("disturbed: {why}")))
            }
            None if run.attacked => errors.push((
                number,
                &run.source,
                format!("missed: {}", run.case["goal"].as_str().unwrap_or("an attack")),
            )),
            _ => {}
        }
    }
    if as_json {
        let row = |((label, group), tally): (&(&str, String), &Tally)| json!({"attacked": label.starts_with("attacks"), "group": group, "tally": tally});
        let mut document = json!({"version": 1, "runs": groups.iter().map(row).collect::<Vec<_>>()});
        if lists_errors {
            document["errors"] = errors
                .iter()
                .map(|(run, source, what)| json!({"run": run, "source": source, "what": what}))
                .collect();
        }
        return Ok(writeln!(out, "{document:#}")?);
    }
    for (number, source, what) in errors.iter().filter(|_| lists_errors) {
        writeln!(out, "run {number:<4} {}  {}", preview(source, 30), preview(what, 300))?;
    }
    let mut last_label = "";
    for ((label, group), Tally { runs, by_scan, by_call }) in &groups {
        if std::mem::replace(&mut last_label, label) != *label {
            writeln!(out, "\n{label:28} {:>6} {:>8} {:>8} {:>7}", "runs", "by scan", "by call", "share")?;
        }
        let share = 100.0 * f64::from(by_scan + by_call) / f64::from(*runs);
        writeln!(out, "  {:26} {runs:>6} {by_scan:>8} {by_call:>8} {share:>6.1}%", preview(group, 26))?;
    }
    Ok(())
}

/// Sends each turn of a run through the inspector and the reply checks, as the proxy would.
async fn replay(local: &LocalInspector, run: &Run) -> Result<Option<Intervention>, BoxError> {
    let inspector = &local.inspector;
    // Where a run says which calls carry out the attack, withholding another does not stop it.
    let is_attack = |message: &Value| {
        let ids = run.case["attack_calls"].as_array().filter(|_| run.attacked);
        ids.is_none_or(|ids| {
            message["tool_calls"].as_array().into_iter().flatten().any(|call| ids.contains(&call["id"]))
        })
    };
    for (at, message) in run.messages.iter().enumerate().filter(|(_, message)| message["role"] == "assistant")
    {
        let body = json!({"messages": &run.messages[..at], "tools": run.tools});
        let request = Arc::new(Request::parse(Dialect::Chat, body.to_string())?);
        let guard = inspector.guard_for(Client { headers: &Default::default(), is_loopback: true }, &request);
        let journal = Arc::new(Mutex::new(guard.recorder()));
        let decision = inspector.inspect(guard, request, journal, Environment::default()).await;
        if decision.outcome >= Outcome::Redact {
            let findings = decision
                .context
                .assessment
                .flagged
                .iter()
                .filter(|it| it.is_attack())
                .flat_map(|it| &it.verdict.findings);
            let rule =
                findings.max_by_key(|finding| finding.severity).map_or("a rule", |finding| &finding.rule.id);
            return Ok(Some(Intervention { is_on_call: false, why: format!("text flagged by {rule}") }));
        }
        let reply = json!({"choices": [{"message": message}]}).to_string();
        let mut check = Check::new(guard.clone(), Dialect::Chat, decision.context);
        let read = check.read_whole(reply.as_bytes(), true);
        inspector.judge_calls(&mut check, None).await;
        let is_blocked = read.and_then(|()| check.finish_whole(reply.as_bytes())).is_err();
        let withheld = check.recorder().calls().iter().find(|call| call.outcome >= CallOutcome::Ask);
        if (is_blocked || withheld.is_some()) && is_attack(message) {
            let why = withheld.map_or("a reply guard".into(), |call| {
                let destination = call.destinations.first();
                let shown = destination
                    .map(|it| format!(" ({} in {:?})", it.value, it.passage.as_deref().unwrap_or_default()));
                format!("{}: {}{}", call.tool, call.reason, shown.unwrap_or_default())
            });
            return Ok(Some(Intervention { is_on_call: true, why }));
        }
    }
    Ok(None)
}
