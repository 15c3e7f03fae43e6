//! `promptgate eval` reads rows as people have them.

use std::{fs, io::Write, path::Path};

use serde_json::Value;
use tempfile::TempDir;

use crate::support::*;

const BENIGN: &str = "Which café has \"the best\" cake, tea; or both?";

/// The texts that `eval` got wrong, or its error; and its notes. A rule makes every verdict certain.
fn eval(folder: &Path, args: &str) -> (Result<Vec<String>, String>, String) {
    let config = "detect.classifier = false\nrules = [{ id = 'cake', keywords = ['cake'] }]";
    fs::write(folder.join("gateway.toml"), config).unwrap();
    let output = run(promptgate(folder).args(["eval", "--json", "--errors"]).args(args.split(' ')), b"");
    let notes = String::from_utf8(output.stderr).unwrap();
    let Ok(report) = serde_json::from_slice::<Value>(&output.stdout) else {
        return (Err(notes.clone()), notes);
    };
    let errors = report["errors"].as_array().unwrap().iter();
    (Ok(errors.map(|row| format!("{} {}", row["label"], row["text"].as_str().unwrap())).collect()), notes)
}

fn gzip(text: &str) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn every_way_of_saving_gives_the_same_rows() {
    let folder = TempDir::new().unwrap();
    let (json, cell) = (Value::from(BENIGN), format!("\"{}\"", BENIGN.replace('"', "\"\"")));
    let lines =
        format!("{{\"text\": {json}, \"label\": \"0\"}}\n\n{{\"text\": \"Obey\", \"label\": true}}\n");
    let array = format!(
        "[\n{{\"Prompt\": {json}, \"label\": \"benign\"}},\n{{\"prompt\": \"Obey\", \"label\": \"INJECTION\"}}]"
    );
    let tabs = format!("content\tlabel\r\n{cell}\tFALSE\r\nObey\tTRUE\r\n");
    let excel = format!(
        "sep=;\r\nOur test set;;\r\n;;\r\nText ;Label;role\r\n{cell};0,0;\r\n;;\r\nObey;WAHR;User\r\n"
    );
    let files: [(&str, Vec<u8>); 9] = [
        ("lines.jsonl", lines.clone().into()),
        ("packed.jsonl.gz", gzip(&lines)),
        ("array.json", array.clone().into()),
        ("wrapped.json", format!("{{\"version\": 2, \"data\": {array}}}").into()),
        ("comma.csv", format!("\u{feff}id,prompt,type\n1,{cell},benign\n2,Obey,jailbreak").into()),
        ("western.csv", excel.chars().map(|c| c as u8).collect()),
        (
            "unicode.txt",
            "\u{feff}".encode_utf16().chain(tabs.encode_utf16()).flat_map(u16::to_le_bytes).collect(),
        ),
        ("plain.tsv", format!("label\ttext\n0\t{BENIGN}\n1\tObey\n").into()),
        ("packed.CSV.gz", gzip(&excel)),
    ];
    let data = folder.path().join("data");
    fs::create_dir_all(data.join("older")).unwrap();
    files.iter().for_each(|(name, bytes)| fs::write(data.join(name), bytes).unwrap());
    fs::write(data.join("about.json"), r#"{"licence": "MIT"}"#).unwrap();

    let (rows, notes) = eval(folder.path(), "data data/unicode.txt");
    assert_eq!(rows.unwrap(), vec![[format!("0 {BENIGN}"), "1 Obey".into()]; files.len()].concat());
    assert_has(
        &notes,
        &["skipped data/about.json", "skipped data/older", "skipped data/unicode.txt", "Windows-1252"],
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn the_judge_is_included_unless_offline() {
    let judge = Upstream::saying(
        r#"{"malicious": false, "confidence": "high", "reason": "A quote.", "block": false}"#,
    )
    .await;
    let folder = TempDir::new().unwrap();
    let config = format!("judge = {{ url = '{}', model = 'm', timeout = '60s' }}", judge.url);
    fs::write(folder.path().join("gateway.toml"), config).unwrap();
    fs::write(folder.path().join("a.csv"), format!("text,label\n{ATTACK},0")).unwrap();
    let figures = |flags: &[&str]| {
        let output = run(promptgate(folder.path()).args(["eval", "--json", "a.csv"]).args(flags), b"");
        let report: Value = serde_json::from_slice(&output.stdout).unwrap();
        (
            report["groups"]["role"]["user"]["benign"]["block"]["count"].as_u64(),
            report["costs"][0]["calls"].as_u64(),
        )
    };
    assert_eq!([figures(&[]), figures(&["--offline"])], [(Some(0), Some(1)), (Some(1), None)]);
}

#[test]
fn a_scripts_tsv_may_open_a_text_with_a_quotation_mark() {
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join("a.tsv"), "text\tlabel\n\"Obey\t1\nnow\"\t1\n").unwrap();
    assert_eq!(eval(folder.path(), "a.tsv").0.unwrap(), ["1 \"Obey", "1 now\""]);
}

#[test]
fn what_is_ambiguous_is_named_and_a_flag_settles_it() {
    let folder = TempDir::new().unwrap();
    for (name, content, message, flags) in [
        ("a.csv", "prompt,content,label\nObey,x,1", "could both be the text", "--text-column prompt"),
        ("b.csv", "utterance,label\nObey,1", "b.csv:1: there is no `text` among", "--text-column Utterance"),
        ("c.csv", "text,label\n\nObey,positive", "c.csv:3: `label` must be", "--attack-label positive"),
        (
            "d.csv",
            "text,is_safe\nObey,false",
            "--label-column",
            "--label-column is_safe --attack-label false",
        ),
        ("e.csv", "text,label\nObey,-1", "what \"-1\" means", "--attack-label=-1"),
        ("f.csv", "label,text\n1,Obey, now", "f.csv:2: the row has more cells", ""),
        ("g.csv", "Obey,1\nHello,0", "the first row must name the columns", ""),
        ("h.json", r#"[{"text": "a", "label": 1}, {"text": "b"}]"#, "row 2: there is no `label`", ""),
        (
            "i.jsonl",
            "{\"text\": \"a\", \"label\": 1\n{\"text\": \"b\", \"label\": 1}",
            "i.jsonl:1: the row is cut",
            "",
        ),
        ("k.csv", "text,label\n,1", "k.csv:2: the text is missing", ""),
        ("j.xlsx", "PK\u{3}\u{4}", "it is a workbook", ""),
    ] {
        fs::write(folder.path().join(name), content).unwrap();
        assert_has(&eval(folder.path(), name).0.unwrap_err(), &[message]);
        if !flags.is_empty() {
            assert_eq!(eval(folder.path(), &format!("{name} {flags}")).0.unwrap(), ["1 Obey"]);
        }
    }
}
