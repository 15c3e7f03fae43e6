//! A changed config takes effect without a restart.

use std::{fs, io::Write, os::unix::fs::symlink, sync::Arc};

use serde_json::json;
use tokio::sync::Notify;

use crate::support::{Api::Chat, *};

fn banning(word: &str) -> String {
    format!("[[rules]]\nid = 'word'\nkeywords = ['{word}']\n")
}

async fn reloaded(gateway: &Gateway, times: usize) {
    eventually("a reload", async || {
        (gateway.output().matches("config reloaded").count() >= times).then_some(())
    })
    .await;
}

/// Which of two words are refused.
async fn banned(gateway: &Gateway) -> [bool; 2] {
    [
        gateway.ask(Chat, "apples", false).await.status == 400,
        gateway.ask(Chat, "pears", false).await.status == 400,
    ]
}

#[tokio::test]
async fn an_edit_is_picked_up_and_a_bad_one_leaves_the_old_policy() {
    let upstream = Upstream::saying(FINE).await;
    let gateway = Gateway::start(&upstream.url, &banning("apples")).await;
    let file = gateway.folder.path().join("gateway.toml");
    assert_eq!(banned(&gateway).await, [true, false]);

    // Both verdicts are cached by now.
    fs::write(&file, banning("pears")).unwrap();
    reloaded(&gateway, 1).await;
    assert_eq!(banned(&gateway).await, [false, true]);

    fs::write(&file, "\n[reply]\nsecrest = 'off'").unwrap();
    gateway.wait_for_output("gateway.toml:3").await;
    assert_eq!(banned(&gateway).await, [false, true]);
    fs::remove_file(&file).unwrap();
    gateway.wait_for_output("cannot be read").await;
    assert_eq!(banned(&gateway).await, [false, true]);

    fs::write(&file, format!("server.max_connections = 99\n{}", banning("apples"))).unwrap();
    reloaded(&gateway, 2).await;
    assert_has(&gateway.output(), &["`server.max_connections` has changed, which needs a restart"]);
    assert_eq!(banned(&gateway).await, [true, false]);

    gateway.signal("HUP");
    reloaded(&gateway, 3).await;
}

#[tokio::test]
async fn an_emptied_file_leaves_the_old_policy_while_an_empty_one_at_the_start_means_the_defaults() {
    let upstream = Upstream::saying(FINE).await;
    let gateway = Gateway::start(&upstream.url, "").await;
    let file = gateway.folder.path().join("gateway.toml");
    gateway.signal("HUP");
    reloaded(&gateway, 1).await;
    fs::write(&file, banning("apples")).unwrap();
    reloaded(&gateway, 2).await;

    for (nth, blank) in (1..).zip(["# Our policy\n\n", ""]) {
        fs::write(&file, blank).unwrap();
        if blank.is_empty() {
            gateway.signal("HUP");
        }
        let refusals = async || (gateway.output().matches("the file is empty").count() >= nth).then_some(());
        eventually("the file to be refused", refusals).await;
        assert_eq!(banned(&gateway).await, [true, false]);
    }
    fs::write(&file, "version = 1").unwrap();
    reloaded(&gateway, 3).await;
    assert_eq!(banned(&gateway).await, [false, false]);
}

#[tokio::test]
#[cfg(target_os = "linux")]
async fn a_file_is_not_read_until_its_writer_has_finished() {
    let upstream = Upstream::saying(FINE).await;
    let gateway = Gateway::start(&upstream.url, &banning("apples")).await;
    let mut writer = fs::File::create(gateway.folder.path().join("gateway.toml")).unwrap();
    writer.write_all(b"log.preview_chars = 100\n").unwrap();
    gateway.signal("HUP");
    // Long enough for several looks at the file. A slow machine can only hide a fault here, not fake one.
    tokio::time::sleep(std::time::Duration::from_millis(1_500)).await;
    writer.write_all(banning("pears").as_bytes()).unwrap();
    drop(writer);
    reloaded(&gateway, 1).await;
    assert_eq!(banned(&gateway).await, [false, true]);
    assert_eq!(gateway.output().matches("config reloaded").count(), 1);
}

#[tokio::test]
async fn a_config_maps_symlink_swap_and_an_edited_rule_file_are_noticed() {
    let folder = Arc::new(tempfile::TempDir::new().unwrap());
    let at = |name: &str| folder.path().join(name);
    let publish = |version: &str, config: &str| {
        fs::create_dir(at(version)).unwrap();
        fs::write(at(version).join("gateway.toml"), config).unwrap();
        symlink(version, at("..data_tmp")).unwrap();
        fs::rename(at("..data_tmp"), at("..data")).unwrap();
    };
    publish("..1", &banning("apples"));
    symlink("..data/gateway.toml", at("gateway.toml")).unwrap();
    let upstream = Upstream::saying(FINE).await;
    let gateway = Gateway::start_in(folder.clone(), &upstream.url, |_| {}).await;

    fs::write(at("more.toml"), banning("pears")).unwrap();
    publish("..2", "detect.rule_files = ['more.toml']");
    reloaded(&gateway, 1).await;
    assert_eq!(banned(&gateway).await, [false, true]);
    fs::write(at("more.toml"), banning("apples")).unwrap();
    reloaded(&gateway, 2).await;
    assert_eq!(banned(&gateway).await, [true, false]);
}

#[tokio::test]
async fn requests_under_way_keep_their_policy_and_counters_survive() {
    let counters = "strikes.max = 2\nlimits.requests = { max = 5, window = '1h' }\n";
    let rig = Rig::start(counters).await;
    let attack = with(Chat.request(FORBIDDEN, false), json!({"user": "ann"}));
    rig.blocked(Chat.path(), &attack).await;
    let (mut reply, gate) = (saying(Chat, "See TICKET-123456.", true), Arc::new(Notify::new()));
    reply.steps.insert(1, Step::Wait(gate.clone()));
    let under_way = rig.watch("", Chat, reply).await;

    fs::write(rig.gateway.folder.path().join("gateway.toml"), format!("{counters}{}", banning("bluebird")))
        .unwrap();
    reloaded(&rig.gateway, 1).await;
    gate.notify_one();
    assert_eq!(Chat.text_of(&under_way.finish().await), "See [REDACTED].");
    assert_eq!(
        Chat.text_of(&rig.relay("", Chat, true, saying(Chat, "TICKET-123456", true)).await),
        "TICKET-123456"
    );

    rig.blocked(Chat.path(), &with(Chat.request("And the bluebird?", false), json!({"user": "ann"}))).await;
    assert_eq!(rig.gateway.post(Chat.path(), &attack).await.error_code(), "too_many_violations");
    rig.gateway.ask(Chat, "The fifth", false).await;
    assert_eq!(rig.gateway.ask(Chat, "The sixth", false).await.error_code(), "rate_limited");
}
