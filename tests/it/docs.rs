//! The manual against the product: its config snippets load, its keys and defaults are true, its links lead somewhere.

use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use regex::Regex;
use serde_json::Value;
use tempfile::TempDir;

use crate::support::*;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// The Markdown files at the top level and in `docs/`.
fn pages() -> Vec<(PathBuf, String)> {
    let files =
        ["", "docs"].into_iter().flat_map(|folder| fs::read_dir(Path::new(ROOT).join(folder)).unwrap());
    let paths =
        files.map(|file| file.unwrap().path()).filter(|path| path.extension().is_some_and(|it| it == "md"));
    paths.map(|path| (path.clone(), fs::read_to_string(path).unwrap())).collect()
}

fn without_code_blocks(page: &str) -> String {
    Regex::new(r"(?ms)^ *```.*?^ *```").unwrap().replace_all(page, "").into()
}

#[test]
fn every_config_snippet_loads() {
    let block = Regex::new(r"(?ms)^ *```toml\n(.*?)^ *```").unwrap();
    let (mut count, mut failures) = (0, String::new());
    for (path, page) in pages() {
        for found in block.captures_iter(&page) {
            let folder = TempDir::new().unwrap();
            fs::write(folder.path().join("gateway.toml"), &found[1]).unwrap();
            let mut command = promptgate(folder.path());
            supply("", &toml::from_str(&found[1]).unwrap_or_default(), folder.path(), &mut command);
            let output = run(command.arg("check").env("PROMPTGATE_SECRET", "a-secret-for-tests"), b"");
            if !output.status.success() {
                let line = page[..found.get_match().start()].lines().count() + 1;
                failures +=
                    &format!("{}:{line}: {}", path.display(), String::from_utf8_lossy(&output.stderr));
            }
            count += 1;
        }
    }
    assert!(count > 0 && failures.is_empty(), "of {count} snippets, these fail:\n{failures}");
}

/// Sets the variables and writes the files that a snippet names. `check` connects to nothing.
fn supply(key: &str, value: &Value, folder: &Path, command: &mut Command) {
    thread_local! {
        static PAIR: rcgen::CertifiedKey<rcgen::KeyPair> =
            rcgen::generate_simple_self_signed(["localhost".into()]).unwrap();
    }
    let name = match value {
        Value::String(name) => name,
        Value::Array(items) => return items.iter().for_each(|item| supply(key, item, folder, command)),
        Value::Object(table) => {
            return table
                .iter()
                .for_each(|(inner, item)| supply(&format!("{key}.{inner}"), item, folder, command));
        }
        _ => return,
    };
    let is = |ending: &str| key.ends_with(ending);
    if is("_env") {
        // A URL for a webhook, and as good as any other text for a key.
        command.env(name, if is("audit.url_env") { "sqlite:events.db" } else { "http://127.0.0.1:1/hook" });
    }
    let content = match () {
        () if is("tls.key") => PAIR.with(|pair| pair.signing_key.serialize_pem()).into_bytes(),
        () if is("tls.cert") || is("ca_file") => PAIR.with(|pair| pair.cert.pem()).into_bytes(),
        () if is("rule_files") => Vec::new(),
        () if is("detect.model") => {
            fs::read(Path::new(ROOT).join("src/detect/classifier/model.bin")).unwrap()
        }
        () => return,
    };
    assert!(
        Path::new(name).is_relative() && !name.contains(".."),
        "give `{name}` as a path below the config's folder"
    );
    let path = folder.join(name);
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(path, content).unwrap();
}

/// Each key of the reference, with its "Default" cell.
fn documented() -> BTreeMap<String, String> {
    let page = fs::read_to_string(Path::new(ROOT).join("docs/configuration.md")).unwrap();
    let tables = page.split("| Key | Default |").skip(1).map(|rest| rest.split("\n\n").next().unwrap());
    let row = Regex::new(r"(?m)^\| `([^`]+)` \| (.*?) \|").unwrap();
    tables.flat_map(|table| row.captures_iter(table)).map(|row| (row[1].into(), row[2].into())).collect()
}

/// Each key of the schema that holds a value, and whether it is required.
fn leaves(prefix: &str, table: &Value, found: &mut BTreeMap<String, bool>) {
    for (name, schema) in table["properties"].as_object().unwrap() {
        let choices = schema["anyOf"].as_array().into_iter().chain(schema["allOf"].as_array()).flatten();
        match [schema, &schema["items"]].into_iter().chain(choices).find(|it| it["properties"].is_object()) {
            Some(inner) => leaves(&format!("{prefix}{name}."), inner, found),
            None => {
                let is_required =
                    table["required"].as_array().is_some_and(|all| all.iter().any(|it| it == name));
                found.insert(format!("{prefix}{name}"), is_required);
            }
        }
    }
}

#[test]
fn the_reference_has_every_key_and_no_other() {
    let output = run(promptgate(TempDir::new().unwrap().path()).arg("schema"), b"");
    let mut keys = BTreeMap::new();
    leaves("", &serde_json::from_slice(&output.stdout).unwrap(), &mut keys);
    let documented = documented();
    let missing: Vec<_> = keys.keys().filter(|key| !documented.contains_key(*key)).collect();
    let unknown: Vec<_> = documented.keys().filter(|key| !keys.contains_key(*key)).collect();
    assert!(missing.is_empty() && unknown.is_empty(), "missing: {missing:?}\nunknown: {unknown:?}");
    for (key, is_required) in keys {
        assert_eq!(documented[&key] == "required", is_required, "{key}");
    }
}

#[test]
fn setting_a_key_to_its_documented_default_changes_nothing() {
    let settings = |toml: &str| {
        let config = promptgate::Config::parse(toml).unwrap_or_else(|error| panic!("{error} in\n{toml}"));
        format!("{config:?}").split_once(", source: ").unwrap().0.to_owned()
    };
    for (key, default) in documented() {
        let (table, name) = key.rsplit_once('.').unwrap_or(("", &key));
        let least = match table {
            "" | "server.tls" | "admin.tls" => String::new(),
            "rules" => "[[rules]]\nid = 'a'".into(),
            "actions.rules" => "[[actions.rules]]\ntool = 'a'".into(),
            "overrides" | "alerts" => format!("[[{table}]]"),
            "judge" | "remote_classifier" => format!("[{table}]\nurl = 'http://127.0.0.1:1/v1'"),
            _ if table.starts_with("limits.") => format!("[{table}]\nmax = 1"),
            _ => format!("[{table}]"),
        };
        match default.strip_prefix('`').and_then(|value| value.strip_suffix('`')) {
            Some(value) => {
                assert!(settings(&format!("{least}\n{name} = {value}")) == settings(&least), "{key}")
            }
            None if default == "none" => {
                assert!(settings(&least).contains(&format!(" {name}: None")), "{key}")
            }
            None => assert!(default == "required" || key == "harden.text", "{key}: {default}"),
        }
    }
}

#[test]
fn relative_links_lead_to_a_file_and_a_heading() {
    let (link, heading) = (Regex::new(r"\]\(([^):\s]+)\)").unwrap(), Regex::new(r"(?m)^#+ (.*)$").unwrap());
    let code = Regex::new("`[^`\n]*`").unwrap();
    let anchor = |title: &str| {
        title
            .to_lowercase()
            .replace(|c: char| !c.is_alphanumeric() && !" -_".contains(c), "")
            .replace(' ', "-")
    };
    let mut broken = String::new();
    for (path, page) in pages() {
        for found in link.captures_iter(&code.replace_all(&without_code_blocks(&page), "")) {
            let (file, wanted) = found[1].split_once('#').unwrap_or((&found[1], ""));
            let target = if file.is_empty() { path.clone() } else { path.with_file_name(file) };
            let has_heading = || {
                let text = without_code_blocks(&fs::read_to_string(&target).unwrap());
                heading.captures_iter(&text).any(|title| anchor(&title[1]) == wanted)
            };
            if !target.exists() || !(wanted.is_empty() || has_heading()) {
                broken += &format!("{}: {}\n", path.display(), &found[1]);
            }
        }
    }
    assert!(broken.is_empty(), "broken links:\n{broken}");
}
