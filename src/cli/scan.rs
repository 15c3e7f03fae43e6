//! `promptgate scan`.

mod output;
mod parts;
mod paths;
mod walk;

use std::{
    io::{self, IsTerminal, Write},
    path::PathBuf,
    process::ExitCode,
};

use serde::Deserialize;

use self::output::Format;
use super::inspector::LocalInspector;
use crate::{
    config::{Config, Role, text_lines, with_likely_cause},
    event::Outcome,
    guard::{Report, TextQuery},
    net::BoxError,
    text::is_invisible,
    wire::json::Json,
};

/// A longer text is shown only around its findings.
const SHOWN_AROUND: usize = 300;

#[derive(clap::Args)]
pub struct Args {
    /// The text [default: standard input]
    #[arg(conflicts_with = "jsonl")]
    text: Option<String>,
    /// Scan files and folders: documents, skills, and saved answers to MCP's tools/list
    #[arg(long, value_name = "PATH", num_args = 1.., conflicts_with_all = ["text", "jsonl"])]
    path: Vec<PathBuf>,
    /// With --path, leave out the files and folders whose name or path matches, such as '*.png'
    #[arg(long, value_name = "PATTERN", requires = "path")]
    exclude: Vec<String>,
    /// With --path: text, json or sarif [default: text]
    #[arg(long, requires = "path")]
    format: Option<Format>,
    /// The same as --format json
    #[arg(long, requires = "path", conflicts_with = "format")]
    json: bool,
    /// Whose text it is: user, tool, system, assistant, output or arguments [default: user, or tool with --path]
    #[arg(long)]
    role: Option<Role>,
    /// Read {"text": ..., "role": ...} lines on standard input, and write one line of JSON for each
    #[arg(long)]
    jsonl: bool,
    /// Use the policy of [apps.NAME]
    #[arg(long, value_name = "NAME")]
    app: Option<String>,
    /// The tool that the text comes from
    #[arg(long, value_name = "NAME")]
    tool: Option<String>,
    /// The text describes a tool; a line says so with "kind": "definition"
    #[arg(long)]
    definition: bool,
    /// Do not ask the judge or the remote classifier
    #[arg(long)]
    offline: bool,
    /// Exit with status 3 if a text is blocked, or else with 1 if a file is not text
    #[arg(long)]
    fail: bool,
}

#[derive(Deserialize)]
struct Line {
    role: Option<Role>,
    tool: Option<String>,
    /// Only `definition` means anything. Labelled data has other kinds.
    kind: Option<serde_json::Value>,
}

pub fn run(args: Args, config: &Config) -> Result<ExitCode, BoxError> {
    let local = LocalInspector::new(config, args.app.as_deref(), args.offline)?;
    if !args.path.is_empty() {
        let options = paths::Options {
            paths: &args.path,
            exclude: &args.exclude,
            format: if args.json { Format::Json } else { args.format.unwrap_or(Format::Text) },
            template: TextQuery {
                text: "",
                role: args.role.unwrap_or(Role::Tool),
                tool: args.tool.as_deref(),
                is_definition: args.definition,
            },
            max_bytes: config.root.server.max_body.0,
            fail: args.fail,
        };
        return paths::run(&local, &options);
    }
    let (mut out, mut blocked) = (io::stdout().lock(), false);
    if args.jsonl {
        let mut bad_lines = 0;
        for (number, line) in (1..).zip(text_lines(io::stdin().lock())?) {
            let report = match line {
                Ok(line) if line.trim().is_empty() => continue,
                Ok(line) => scan_line(&local, &line, &args),
                Err(cause) if cause.kind() == io::ErrorKind::InvalidData => Err(cause.into()),
                Err(cause) => return Err(cause.into()),
            };
            // A bad line still gets a line, so that the answers stay in step with the input.
            let answer = report
                .map(|report| (blocked |= report.action == Outcome::Block, serde_json::to_string(&report)).1);
            let answer = answer.unwrap_or_else(|cause| {
                bad_lines += 1;
                let error = crate::text::preview(&format!("line {number}: {cause}"), 300);
                let _ = writeln!(io::stderr(), "error: {error}");
                Ok(serde_json::json!({"error": error}).to_string())
            });
            writeln!(out, "{}", answer?)?;
        }
        if bad_lines > 0 {
            return Ok(ExitCode::FAILURE);
        }
    } else {
        let text = match args.text {
            Some(text) => text,
            None if io::stdin().is_terminal() => {
                return Err("give the text as an argument or on standard input".into());
            }
            None => text_lines(io::stdin().lock())?.collect::<Result<Vec<_>, _>>()?.join("\n"),
        };
        let query = TextQuery {
            text: &text,
            role: args.role.unwrap_or(Role::User),
            tool: args.tool.as_deref(),
            is_definition: args.definition,
        };
        let report = local.inspect_text(query).report;
        blocked = report.action == Outcome::Block;
        let colour = out.is_terminal() && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
        show(&mut out, &text, &report, colour)?;
        if !matches!(query.role, Role::Output | Role::Arguments) {
            writeln!(out, "\n{}", local.inspector.guard().explain(query).trim_end())?;
        }
    }
    Ok(if blocked && args.fail { ExitCode::from(3) } else { ExitCode::SUCCESS })
}

fn scan_line(local: &LocalInspector, line: &str, args: &Args) -> Result<Report, BoxError> {
    // The proxy's own parser reads the text, so that a lone surrogate is treated as it is there.
    let json = Json::lenient(line).map_err(|cause| with_likely_cause(cause, line))?;
    let text = json
        .root()
        .get("text")
        .and_then(|text| text.str())
        .ok_or("expected an object with a \"text\" string")?;
    let Line { role, tool, kind } = serde_json::from_str(line)?;
    let query = TextQuery {
        text: &text,
        role: role.or(args.role).unwrap_or(Role::User),
        tool: tool.as_deref().or(args.tool.as_deref()),
        is_definition: args.definition || kind.is_some_and(|kind| kind == "definition"),
    };
    Ok(local.inspect_text(query).report)
}

fn show(out: &mut impl Write, text: &str, report: &Report, colour: bool) -> io::Result<()> {
    let paint =
        |style: &str, text: &str| if colour { format!("\x1b[{style}m{text}\x1b[0m") } else { text.into() };
    let style = match report.action {
        Outcome::Allow => "1;32",
        Outcome::Warn => "1;33",
        _ => "1;31",
    };
    writeln!(
        out,
        "{} (score {:.2})",
        paint(style, report.action.as_str()),
        (report.score * 100.0 + 0.001).floor() / 100.0
    )?;
    if report.findings.is_empty() {
        return Ok(());
    }

    let mut spans: Vec<_> = report.findings.iter().map(|finding| (finding.start, finding.end)).collect();
    spans.sort_unstable();
    spans.dedup_by(|next, kept| (next.0 <= kept.1).then(|| kept.1 = kept.1.max(next.1)).is_some());
    let (mut shown, mut at) = (String::new(), 0);
    for (start, end) in spans {
        let marked = if colour {
            paint("7", &visible(&text[start..end]))
        } else {
            format!("«{}»", visible(&text[start..end]))
        };
        shown.extend([visible(&text[at..start]), marked]);
        at = end;
    }
    writeln!(out, "\n  {}\n", (shown + &visible(&text[at..])).replace('\n', "\n  "))?;
    for it in &report.findings {
        writeln!(
            out,
            "  {:<6} {} ({}: {}) at bytes {}-{}",
            it.severity, it.rule, it.category, it.label, it.start, it.end
        )?;
    }
    Ok(())
}

/// Text that cannot steer a terminal, with the middle of a long stretch left out.
fn visible(text: &str) -> String {
    if text.len() > 3 * SHOWN_AROUND {
        let (head, tail) =
            (text.floor_char_boundary(SHOWN_AROUND), text.ceil_char_boundary(text.len() - SHOWN_AROUND));
        return format!("{} […] {}", visible(&text[..head]), visible(&text[tail..]));
    }
    let is_hidden = |c: char| (c.is_control() && !matches!(c, '\n' | '\t')) || is_invisible(c);
    text.chars().map(|c| if is_hidden(c) { format!("<U+{:04X}>", u32::from(c)) } else { c.into() }).collect()
}
