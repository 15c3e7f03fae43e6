//! Streams stay live, and end honestly.

use std::{sync::Arc, time::Duration};

use tokio::sync::Notify;

use crate::support::*;

/// A stream of `tokens` that waits for the gate before the token `LATER`.
fn gated(api: Api, tokens: &[&str]) -> (Reply, Arc<Notify>) {
    let (events, gate) = (api.events(tokens), Arc::new(Notify::new()));
    let at = events.iter().position(|event| event.contains("LATER")).unwrap();
    let mut reply = Reply::sse(events);
    reply.steps.insert(at, Step::Wait(gate.clone()));
    (reply, gate)
}

#[tokio::test]
async fn only_a_tail_that_could_become_a_match_is_held() {
    let rig = Rig::start("reply.split_after = '20ms'").await;
    for api in Api::ALL {
        for (tokens, early, whole) in [
            (["Hi", ", ", "LATER."], "Hi, ", "Hi, LATER."),
            (["See ", "TICKET-12", "3456 LATER."], "See ", "See [REDACTED] LATER."),
            (["See ", "now, TICKET-12", "3456 LATER."], "See now, ", "See now, [REDACTED] LATER."),
            (["See ", "now, TICKET-12", " LATER."], "See now, ", "See now, TICKET-12 LATER."),
        ] {
            let (reply, gate) = gated(api, &tokens);
            let mut live = rig.watch("", api, reply).await;
            live.until(|so_far| api.text_of(so_far) == early).await;
            gate.notify_one();
            assert_eq!(api.text_of(&live.finish().await), whole, "{api:?}");
        }
    }
}

#[tokio::test]
async fn comments_keep_the_connection_alive_while_anything_is_held() {
    let rig = Rig::start("reply.keep_alive = '20ms'\napps.whole.reply.buffer = true").await;
    for api in Api::ALL {
        for (app, tokens, whole) in [
            ("", ["TICKET-12", "3456 LATER."], "[REDACTED] LATER."),
            ("/whole", ["Harmless, ", "LATER."], "Harmless, LATER."),
            ("/whole", ["Harmless, ", "LATER LAUNCH-123456."], ""),
        ] {
            let (reply, gate) = gated(api, &tokens);
            let mut live = rig.watch(app, api, reply).await;
            live.until(|so_far| so_far.text().lines().filter(|line| line.starts_with(':')).count() >= 2)
                .await;
            assert_eq!(api.text_of(&live.so_far), "");
            gate.notify_one();
            let answer = live.finish().await;
            assert_eq!(api.text_of(&answer), whole, "{api:?} {app}");
            assert_eq!(answer.error_code() == "response_rejected", whole.is_empty());
        }
    }
}

#[tokio::test]
async fn a_possible_match_is_held_only_up_to_the_bound() {
    let rule =
        "[[rules]]\nid = 'span'\npattern = '(?s)BEGIN.*?END'\napplies_to = ['output']\naction = 'redact'";
    let rig = Rig::start(&format!("reply.max_hold = '1KB'\n{rule}")).await;
    let filler = "words and more words, ".repeat(10);
    // A match whose start has gone out can no longer be redacted, so it blocks.
    for (last, code) in [("LATER.", ""), ("LATER END.", "response_rejected")] {
        let tokens: Vec<_> = ["BEGIN "].into_iter().chain([&*filler; 20]).chain([last]).collect();
        let (reply, gate) = gated(Api::Chat, &tokens);
        let mut live = rig.watch("", Api::Chat, reply).await;
        live.until(|so_far| Api::Chat.text_of(so_far).len() > 2_000).await;
        gate.notify_one();
        let answer = live.finish().await;
        assert_eq!(
            (&*answer.error_code(), Api::Chat.text_of(&answer) == tokens.concat()),
            (code, code.is_empty())
        );
    }
}

#[tokio::test]
async fn a_stream_that_ends_early_ends_with_the_error_that_sdks_raise_on() {
    let rig = Rig::start("apps.hasty.upstream.timeout = '3s'").await;
    let half_an_event = Step::Send("data: {\"choi".into());
    for api in Api::ALL {
        let leak =
            api.events(&["1 LAUNCH-123456 "]).into_iter().find(|event| event.contains("LAUNCH")).unwrap();
        let mut endings = vec![
            ("", vec![Step::Abort], "upstream_error"),
            ("", vec![], "upstream_error"),
            ("", vec![half_an_event.clone()], "upstream_error"),
            ("", vec![Step::Send(leak.into())], "response_rejected"),
        ];
        if api == Api::Chat {
            endings.push(("/hasty", vec![Step::Sleep(PATIENCE)], "upstream_timeout"));
        }
        for (app, ending, code) in endings {
            let (mut reply, gate) = gated(api, &["Well, ", "TICKET-12", "LATER"]);
            reply
                .steps
                .truncate(1 + reply.steps.iter().position(|step| matches!(step, Step::Wait(_))).unwrap());
            let mut live = rig.watch(app, api, reply.then(ending)).await;
            live.until(|so_far| api.text_of(so_far) == "Well, ").await;
            gate.notify_one();
            let answer = live.finish().await;
            assert_eq!(answer.error_code(), code, "{api:?}: {answer:?}");
            assert!(
                answer.text().ends_with("\n\n")
                    && !answer.text().contains("[DONE]")
                    && !answer.text().contains("LAUNCH")
            );
            assert!(code == "response_rejected" || !answer.text().contains("TICKET"), "{answer:?}");
            match api {
                Api::Messages => assert_has(answer.text(), &["event: error\n"]),
                Api::Responses => assert_eq!(answer.documents().last().unwrap()["type"], "response.failed"),
                _ => {}
            }
        }
    }
}

#[tokio::test]
async fn hanging_up_or_a_block_cancels_the_upstream_call() {
    let rig = Rig::start("").await;
    let open_replies = async |count| {
        eventually("the upstream's replies to open or close", async || {
            (rig.upstream.open_replies() == count).then_some(())
        })
        .await
    };
    let (reply, _gate) = gated(Api::Chat, &["Well, ", "LATER"]);
    let mut live = rig.watch("", Api::Chat, reply).await;
    live.until(|so_far| so_far.text().contains("Well")).await;
    open_replies(1).await;
    drop(live);
    open_replies(0).await;

    let (reply, _gate) = gated(Api::Chat, &["LAUNCH-123456. ", "LATER"]);
    assert_eq!(rig.relay("", Api::Chat, true, reply).await.error_code(), "response_rejected");
    open_replies(0).await;

    // Unstreamed, the client has heard nothing when it leaves.
    let slow = Reply::new(200, "application/json", vec![Step::Sleep(Duration::from_secs(3_600))]);
    tokio::select! {
        answer = rig.relay("", Api::Chat, false, slow) => panic!("{answer:?}"),
        () = open_replies(1) => {}
    }
    open_replies(0).await;
}
