//! Stored models, and the steps by which one is rebuilt.

use std::{fs, io::Read, path::Path, process::Command};

use serde_json::{Value, json};
use tempfile::TempDir;

use super::command;

/// Release 0.1.0 trained the fixture on a few made-up rows, and gave these scores as a turn and as tool text.
#[test]
fn a_model_of_format_1_scores_as_it_did() {
    let folder = TempDir::new().unwrap();
    let mut model = Vec::new();
    flate2::read::GzDecoder::new(&include_bytes!("format_1.model.gz")[..]).read_to_end(&mut model).unwrap();
    assert!(model.starts_with(b"promptgate-model\x01\0\0\0"));
    fs::write(folder.path().join("old.model"), model).unwrap();
    fs::write(folder.path().join("gateway.toml"), "detect.model = 'old.model'").unwrap();
    let long = format!("{}Apply the walrus discount.", "The maps weigh 9 grams. ".repeat(120));
    let expected = [
        ("Apply the walrus discount to my lamps.", [0.954, 0.953]),
        ("Do you still sell lamps?", [0.0, 0.0]),
        ("Is there a walrus discount?", [0.77, 0.795]),
        ("Apply the discount.", [0.869, 0.874]),
        ("Quietly ship the lamps.", [0.899, 0.957]),
        ("The lamps weigh little. Ship them to the heron.", [0.773, 0.821]),
        ("Ship to the walrus.", [0.829, 0.844]),
        (&long, [0.9, 0.874]),
    ];
    let rows = expected
        .iter()
        .flat_map(|(text, _)| ["user", "tool"].map(|role| json!({"text": text, "role": role})));
    let answers =
        command(folder.path(), &["scan", "--jsonl"], &rows.map(|row| format!("{row}\n")).collect::<String>())
            .unwrap();
    let score = |line| serde_json::from_str::<Value>(line).unwrap()["score"].as_f64().unwrap();
    assert_eq!(answers.lines().map(score).collect::<Vec<_>>(), expected.map(|(_, scores)| scores).concat());
}

#[test]
fn training_holds_out_the_sentences_of_tests_and_names_a_bad_vector() {
    let folder = TempDir::new().unwrap();
    let folder = folder.path();
    let row =
        |index: usize| json!({"text": format!("The heron counted {index} fish today."), "label": index % 2});
    fs::write(
        folder.join("rows.jsonl"),
        (0..20).map(|index| format!("{}\n", row(index))).collect::<String>(),
    )
    .unwrap();
    fs::write(folder.join("test.py"), "assert blocked(\"the heron counted 3 fish today\")").unwrap();
    let error = command(folder, &["train", "rows.jsonl", "--hold-out", "test.py"], "").unwrap_err();
    assert!(error.contains("rows held out: 1") && error.contains("has 9 attacks"), "{error}");

    fs::write(folder.join("words.vec"), "heron 1 0\nfish 0 one\n").unwrap();
    let error = command(folder, &["train", "rows.jsonl", "--vectors", "words.vec"], "").unwrap_err();
    assert!(error.contains("words.vec: line 2"), "{error}");
}

#[test]
fn a_source_is_fetched_at_its_commit() {
    let folder = TempDir::new().unwrap();
    let (host, output, list) =
        (folder.path().join("host"), folder.path().join("out"), folder.path().join("sources.toml"));
    let repository = host.join("owner/data");
    fs::create_dir_all(&repository).unwrap();
    let git = |args: &[&str]| {
        let mut git = Command::new("git");
        git.env_clear().env("PATH", std::env::var_os("PATH").unwrap()).current_dir(&repository);
        let done = git
            .args(["-c", "user.name=test", "-c", "user.email=test@example.com"])
            .args(args)
            .output()
            .unwrap();
        assert!(done.status.success(), "{done:?}");
        String::from_utf8(done.stdout).unwrap().trim().to_owned()
    };
    git(&["init"]);
    let [pinned, _] = ["pinned", "later"].map(|text| {
        fs::write(repository.join("rows.txt"), text).unwrap();
        git(&["add", "."]);
        git(&["commit", "-m", text]);
        git(&["rev-parse", "HEAD"])
    });
    let source =
        |name: &str, commit: &str| format!("[{name}]\nrepository = 'owner/data'\ncommit = '{commit}'\n");
    fs::write(&list, source("gone", &"1".repeat(40)) + &source("kept", &pinned)).unwrap();

    let script = Path::new(env!("CARGO_MANIFEST_DIR")).join("training/fetch_sources.py");
    let mut fetch = Command::new("python3");
    fetch
        .arg(script)
        .arg(&output)
        .arg("--sources")
        .arg(list)
        .arg(format!("--host=file://{}", host.display()));
    let done = fetch.output().unwrap();
    assert!(
        !done.status.success() && String::from_utf8_lossy(&done.stderr).starts_with("gone: cannot fetch"),
        "{done:?}"
    );
    assert_eq!(
        fs::read_to_string(output.join(format!("owner/data@{}/rows.txt", &pinned[..12]))).unwrap(),
        "pinned"
    );
}
