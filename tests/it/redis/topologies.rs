//! Redis Cluster and Sentinel, on real servers.

use redis::FromRedisValue;

use super::{Redis, free_port};
use crate::{
    limits::{STRIKE_OPTIONS, check_strike_options},
    support::{probes::*, *},
};

impl Redis {
    fn ask<T: FromRedisValue>(&self, password: &str, command: &str) -> T {
        let client = redis::Client::open(format!("redis://:{password}@127.0.0.1:{}", self.port)).unwrap();
        let (name, arguments) = command.split_once(' ').unwrap_or((command, ""));
        let mut command = redis::cmd(name);
        command.arg(Vec::from_iter(arguments.split_whitespace()));
        command.query(&mut client.get_connection().unwrap()).unwrap()
    }
}

/// Three primaries, with a third of the slots each.
async fn cluster() -> Option<Vec<Redis>> {
    let mut nodes: Vec<Redis> = Vec::new();
    for slots in ["0 5460", "5461 10922", "10923 16383"] {
        let (mut node, bus) = (Redis::new()?, free_port());
        node.start(&format!("cluster-enabled yes\ncluster-port {bus}")).await;
        node.ask::<()>("", &format!("CLUSTER ADDSLOTSRANGE {slots}"));
        for other in &nodes {
            other.ask::<()>("", &format!("CLUSTER MEET 127.0.0.1 {} {bus}", node.port));
        }
        nodes.push(node);
    }
    let is_whole = |node: &Redis| node.ask::<String>("", "CLUSTER INFO").contains("cluster_state:ok");
    eventually("the cluster to form", async || nodes.iter().all(is_whole).then_some(())).await;
    Some(nodes)
}

#[tokio::test]
async fn a_cluster_is_recognised_and_shares_every_kind_of_counter() {
    let Some(nodes) = cluster().await else { return };
    let upstream = Upstream::saying("Lisbon.").await;
    let apps = ["a", "b", "c", "d", "e", "f"];
    let limits = "limits = { requests = { max = 3, window = '1h' }, tokens = { max = 9999, by = 'user' }, \
                  concurrent = { max = 9, by = 'address' } }";
    let config = apps.map(|app| format!("apps.{app}.{limits}\n")).concat() + STRIKE_OPTIONS;
    let start = async |servers: String| {
        Gateway::start(&upstream.url, &format!("limits.redis_timeout = '30s'\n{servers}\n{config}")).await
    };
    let one = start(format!("limits.redis = 'redis://127.0.0.1:{}'", nodes[0].port)).await;
    let absent = format!("limits.redis = 'redis://127.0.0.1:{}'", free_port());
    let other = start(format!("{absent}\nlimits.redis_nodes = ['127.0.0.1:{}']", nodes[2].port)).await;
    for app in apps {
        for (gateway, status) in [(&one, 200), (&other, 200), (&one, 200), (&other, 429)] {
            let path = format!("/{app}/v1/chat/completions");
            assert_eq!(gateway.post(&path, Api::Chat.request(HELLO, false)).await.status, status, "{app}");
        }
    }
    check_strike_options(&one, &other).await;
    assert!(nodes.iter().all(|node| node.ask::<u32>("", "DBSIZE") > 1), "the apps spread over the nodes");
    assert_eq!(one.metric("redis_errors_total").await + other.metric("redis_errors_total").await, 0.0);
}

#[tokio::test]
async fn sentinels_lead_to_the_primary_and_to_its_successor() {
    let (Some(mut primary), Some(mut replica), Some(mut sentinel)) =
        (Redis::new(), Redis::new(), Redis::new())
    else {
        return;
    };
    let common = "requirepass data\nmasterauth data\nrepl-diskless-sync-delay 0";
    primary.start(common).await;
    replica.start(&format!("{common}\nreplicaof 127.0.0.1 {}", primary.port)).await;
    let is_in_step = || replica.ask::<String>("data", "INFO replication").contains("master_link_status:up");
    eventually("the replica to follow", async || is_in_step().then_some(())).await;
    sentinel
        .start(&format!(
            "requirepass watch\nsentinel monitor main 127.0.0.1 {} 1\nsentinel auth-pass main data\n\
             sentinel down-after-milliseconds main 3000\nsentinel failover-timeout main 5000",
            primary.port
        ))
        .await;

    let upstream = Upstream::saying("Lisbon.").await;
    let start = async |redis: String| {
        let config =
            format!("[limits]\nrequests = {{ max = 10, window = '1h' }}\nredis_timeout = '30s'\n{redis}");
        Gateway::start_with(&upstream.url, &config, |command| _ = command.env("WATCH", "watch")).await
    };
    let named = format!(
        "redis = 'redis://:data@127.0.0.1:{}'\nredis_nodes = ['127.0.0.1:{}']\nredis_sentinel = 'main'\n\
         redis_sentinel_password_env = 'WATCH'",
        free_port(),
        sentinel.port
    );
    let (one, other) = tokio::join!(start(named.clone()), start(named));
    assert_eq!(admitted(&[&one, &other], 6).await, 6);
    let unnamed = start(format!("redis = 'redis://:watch@127.0.0.1:{}'", sentinel.port)).await;
    unnamed.wait_for_output("give the name of its primary in `limits.redis_sentinel`").await;

    let counts = |redis: &Redis| {
        let keys: Vec<String> = redis.ask("data", "KEYS promptgate:1:requests:*");
        keys.iter().map(|key| redis.ask("data", &format!("GET {key}"))).collect::<Vec<Vec<u8>>>()
    };
    eventually("the counts to be copied", async || (counts(&primary) == counts(&replica)).then_some(()))
        .await;
    primary.kill();
    for gateway in [&one, &other] {
        gateway.wait_for_output("Redis is unavailable").await;
        gateway.wait_for_metric("redis_up", 1).await;
    }
    assert_eq!(admitted(&[&one, &other], 20).await, 4);
}
