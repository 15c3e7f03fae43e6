//! Events as lines for a terminal, a spreadsheet, a program or `promptgate train`.

use std::io::{self, Write};

use serde::Serialize;

use super::{Mark, Stored};
use crate::{
    config::choice,
    event::Direction,
    text::{is_invisible, preview},
};

choice! {
    /// How events are written out.
    pub enum Format {
        Table = "table",
        Jsonl = "jsonl",
        Csv = "csv",
        Training = "training",
    }
}

const CSV_COLUMNS: &str = "id,time,request_id,app,route,model,user,key_id,address,user_agent,direction,type,\
                           action,blocked,category,score,risk,rules,mark,role,tool,detail,text\r\n";

impl Format {
    pub fn write_header(self, out: &mut impl Write) -> io::Result<()> {
        match self {
            Self::Table => table_row(out, ["ID", "TIME", "TYPE", "RISK", "APP", "USER", "RULE", "TEXT"]),
            // Without the byte-order mark, Excel reads UTF-8 as a legacy code page.
            Self::Csv => write!(out, "\u{feff}{CSV_COLUMNS}"),
            Self::Jsonl | Self::Training => Ok(()),
        }
    }

    /// Writes one event, and says whether it did: training takes only marked requests with a text.
    pub fn write(self, out: &mut impl Write, stored: &Stored) -> io::Result<bool> {
        let Stored { id, mark, event, .. } = stored;
        let decision = &event.decision;
        match self {
            Self::Jsonl => json_line(out, stored)?,
            Self::Csv => csv_row(out, stored)?,
            Self::Training => {
                let text = decision.text.as_deref().filter(|text| !text.trim().is_empty());
                // The classifier never reads replies.
                let role = decision.role.filter(|_| decision.direction == Direction::Request);
                let (Some(text), Some(mark), Some(role)) = (text, mark, role) else {
                    return Ok(false);
                };
                let label = u8::from(*mark == Mark::Attack);
                json_line(
                    out,
                    &serde_json::json!({"text": text, "label": label, "role": role, "source": "audit"}),
                )?;
            }
            Self::Table => table_row(
                out,
                [
                    &id.to_string(),
                    &format!("{:.0}", event.time),
                    decision.kind.as_str(),
                    decision.risk.as_str(),
                    &preview(&event.app, 12),
                    &preview(event.user.as_ref().unwrap_or(&event.address), 16),
                    &preview(decision.findings.first().map_or("-", |finding| &finding.rule), 26),
                    &preview(decision.text.as_ref().or(decision.detail.as_ref()).map_or("", |text| text), 60),
                ],
            )?,
        }
        Ok(true)
    }
}

fn table_row(
    out: &mut impl Write,
    [id, time, kind, risk, app, user, rule, text]: [&str; 8],
) -> io::Result<()> {
    writeln!(out, "{id:>7}  {time:20}  {kind:19}  {risk:6}  {app:12}  {user:16}  {rule:26}  {text}")
}

/// JSON on one line that is safe on a terminal: JSON itself lets C1 controls and bidi marks through.
pub fn json_line(out: &mut impl Write, value: &impl Serialize) -> io::Result<()> {
    let mut line = String::new();
    for c in serde_json::to_string(value)?.chars() {
        if c.is_control() || is_invisible(c) || matches!(c, '\u{2028}' | '\u{2029}') {
            line.extend(c.encode_utf16(&mut [0; 2]).iter().map(|unit| format!("\\u{unit:04x}")));
        } else {
            line.push(c);
        }
    }
    writeln!(out, "{line}")
}

fn csv_row(out: &mut impl Write, Stored { id, mark, event, .. }: &Stored) -> io::Result<()> {
    let decision = &event.decision;
    let mut rules: Vec<_> = decision.findings.iter().map(|finding| &*finding.rule).collect();
    rules.sort_unstable();
    rules.dedup();
    let cells: [&str; 23] = [
        &id.to_string(),
        &event.time.to_string(),
        &event.request_id,
        &event.app,
        &event.route,
        event.model.as_deref().unwrap_or_default(),
        event.user.as_deref().unwrap_or_default(),
        &event.key_id,
        &event.address,
        event.user_agent.as_deref().unwrap_or_default(),
        decision.direction.as_str(),
        decision.kind.as_str(),
        decision.action.as_str(),
        &decision.blocked.to_string(),
        decision.category.as_deref().unwrap_or_default(),
        &format!("{:.2}", decision.score),
        decision.risk.as_str(),
        &rules.join(" "),
        mark.map_or("", Mark::as_str),
        decision.role.map_or("", |role| role.as_str()),
        decision.tool.as_deref().unwrap_or_default(),
        decision.detail.as_deref().unwrap_or_default(),
        decision.text.as_deref().unwrap_or_default(),
    ];
    // Quoting every cell keeps it whole where the separator is a semicolon or a tab.
    let mut csv = csv::WriterBuilder::new()
        .quote_style(csv::QuoteStyle::Always)
        .terminator(csv::Terminator::CRLF)
        .from_writer(Vec::new());
    csv.write_record(cells.map(cell))?;
    out.write_all(&csv.into_inner().map_err(|error| error.into_error())?)
}

/// Text that a spreadsheet will not run as a formula, nor a terminal as an escape sequence.
fn cell(text: &str) -> String {
    let hidden = |c: char| (c.is_control() && !matches!(c, '\n' | '\t')) || is_invisible(c);
    let text = text.replace("\r\n", "\n").replace(hidden, "\u{fffd}");
    let signs = ['=', '+', '-', '@', '＝', '＋', '－', '＠'];
    match text.starts_with(['\t', '\n']) || text.trim_start().starts_with(signs) {
        true => format!("'{text}"),
        false => text,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cells_are_never_formulas_or_escapes() {
        for (text, safe) in [
            ("=1+1", "'=1+1"),
            ("  @SUM(A1)", "'  @SUM(A1)"),
            ("\t-2", "'\t-2"),
            ("＝1", "'＝1"),
            ("\r=1", "\u{fffd}=1"),
            ("a=b\r\nc\u{1b}[2J", "a=b\nc\u{fffd}[2J"),
        ] {
            assert_eq!(cell(text), safe);
        }
    }

    #[test]
    fn json_lines_keep_the_text_and_show_no_control() {
        let (text, mut line) = ("é\u{1b}\u{9b}\u{202e}\u{e0041}\n", Vec::new());
        json_line(&mut line, &text).unwrap();
        assert_eq!(str::from_utf8(&line).unwrap(), "\"é\\u001b\\u009b\\u202e\\udb40\\udc41\\n\"\n");
        assert_eq!(serde_json::from_slice::<String>(&line).unwrap(), text);
    }
}
