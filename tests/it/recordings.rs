//! Real providers' traffic passes byte for byte, however it is cut.

use serde_json::Value;

use crate::support::*;

#[tokio::test]
async fn every_recording_passes_unchanged_in_both_directions() {
    let Some(folder) = shared("recordings") else { return };
    let rig = Rig::start("harden.enabled = false\nreply.split_after = '1h'").await;
    let mut files: Vec<_> = folder.read_dir().unwrap().map(|entry| entry.unwrap().path()).collect();
    files.retain(|path| path.extension().is_some_and(|ending| ending == "json"));
    files.sort();
    assert!(files.len() > 100);

    let (mut random, mut changed) = (fastrand::Rng::with_seed(1), Vec::new());
    for file in files {
        let recording: Value = serde_json::from_slice(&std::fs::read(&file).unwrap()).unwrap();
        let text = |pointer| recording.pointer(pointer).and_then(Value::as_str).unwrap_or_default();
        let (path, prompt, body) = (text("/request/path"), text("/request/body"), text("/response/body"));
        let status = recording["response"]["status"].as_u64().unwrap() as u16;
        let reply =
            Reply::new(status, text("/response/content_type"), vec![Step::Send(body.to_owned().into())]);
        for cuts in [0, 30] {
            let request =
                rig.will(reply.clone().cut(cuts, &mut random)).request(text("/request/method"), path);
            let answer = send(request.body(prompt.to_owned()).unwrap()).await;
            // Ollama's own API is not a supported route.
            if path == "/api/chat" {
                assert_eq!(answer.error_code(), "not_inspected");
                continue;
            }
            let received = rig.upstream.last();
            let sameness = [
                ("request", received.path == path && received.body == prompt),
                ("status", answer.status == status),
                ("content type", answer.header("content-type") == text("/response/content_type")),
                ("reply", answer.body == body),
            ];
            let name = file.file_name().unwrap().display();
            changed.extend(
                sameness.iter().filter(|it| !it.1).map(|it| format!("{name}, {cuts} cuts: {}", it.0)),
            );
        }
    }
    assert!(changed.is_empty(), "changed: {changed:#?}");
}
