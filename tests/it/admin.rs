//! Access to the admin listener, and its API.

use http::Request;
use serde_json::{Value, json};

use crate::{
    audit::{admin, ask_as, leaking_on_deploy},
    support::*,
};

const FROM_DASHBOARD: (&str, &str) = ("x-promptgate-dashboard", "1");

const ROUTES: [(&str, &str); 14] = [
    ("GET", "status"),
    ("GET", "overview"),
    ("GET", "events"),
    ("GET", "events/1"),
    ("GET", "events/1/snippet"),
    ("GET", "export"),
    ("GET", "groups"),
    ("GET", "snippet?rule=a"),
    ("PUT", "mark?all=true"),
    ("GET", "offenders"),
    ("PUT", "events/1/mark"),
    ("POST", "unlock"),
    ("POST", "scan"),
    ("DELETE", "events?all=true"),
];

async fn start(config: &str) -> (Upstream, Gateway) {
    let upstream = leaking_on_deploy(fake_key(1)).await;
    let gateway = Gateway::start(&upstream.url, config).await;
    (upstream, gateway)
}

/// A request with these headers and no others.
async fn bare(gateway: &Gateway, method: &str, path: &str, headers: &[(&str, &str)], body: &str) -> Answer {
    let request = Request::builder().method(method).uri(format!("{}{path}", gateway.admin_url));
    let request = headers.iter().fold(request, |request, (name, value)| request.header(*name, *value));
    send(request.body(body.to_owned()).unwrap()).await
}

async fn get(gateway: &Gateway, route: &str) -> Value {
    let answer = gateway.admin_get(&format!("/admin/api/{route}")).await;
    assert_eq!(answer.status, 200, "{route}: {answer:?}");
    answer.json()
}

fn cookie_of(answer: &Answer) -> &str {
    answer.header("set-cookie").split(';').next().unwrap()
}

#[tokio::test]
async fn only_probes_and_metrics_are_open() {
    let (_upstream, gateway) = start("").await;
    gateway.ask(Api::Chat, ATTACK, false).await;
    gateway.events(1).await;
    for path in ["/healthz", "/readyz", "/metrics"] {
        assert_eq!(bare(&gateway, "GET", path, &[], "").await.status, 200, "{path}");
    }
    let (longer, shorter) = (format!("Bearer {ADMIN_TOKEN}x"), format!("Bearer {}", &ADMIN_TOKEN[..10]));
    let forged = format!("promptgate_session={ADMIN_TOKEN}");
    for credential in [
        ("accept", "*/*"),
        ("authorization", "Bearer "),
        ("authorization", &longer),
        ("authorization", &shorter),
        ("cookie", "promptgate_session=v1.99999999999.AAAA"),
        ("cookie", &forged),
    ] {
        for (method, route) in ROUTES {
            let path = format!("/admin/api/{route}");
            let answer = bare(&gateway, method, &path, &[credential, FROM_DASHBOARD], "").await;
            assert_eq!((answer.status, answer.header("www-authenticate")), (401, "Bearer"), "{route}");
        }
        assert_eq!(bare(&gateway, "GET", "/admin/security", &[credential], "").await.status, 401);
    }
    let page = gateway.admin_get("/admin/security").await;
    let policy = page.header("content-security-policy");
    assert!(page.status == 200 && policy.starts_with("default-src 'none'") && !policy.contains("unsafe"));
    assert!(!gateway.output().contains(ADMIN_TOKEN));
    assert_eq!(get(&gateway, "events").await["total"], 1);
}

#[tokio::test]
async fn without_a_token_a_sign_in_link_is_printed() {
    let upstream = Upstream::saying("Hi").await;
    let gateway = Gateway::start_with(&upstream.url, "", |command| {
        command.env_remove("PROMPTGATE_ADMIN_TOKEN");
    })
    .await;
    let output = gateway.output();
    let link = output[output.find("/admin/security?token=").unwrap()..].lines().next().unwrap();
    let answer = bare(&gateway, "GET", link, &[], "").await;
    assert_eq!((answer.status, answer.header("location")), (303, "/admin/security"));
    let cookie = answer.header("set-cookie");
    assert!(
        cookie.contains("; HttpOnly; SameSite=Strict") && !cookie.contains(link.split('=').nth(1).unwrap())
    );
    let cookies = format!("other=1; {}", cookie_of(&answer));
    assert_eq!(bare(&gateway, "GET", "/admin/api/events", &[("cookie", &cookies)], "").await.status, 200);
    let wrong = bare(&gateway, "GET", &format!("{link}0"), &[], "").await;
    assert_eq!((wrong.status, wrong.header("set-cookie")), (401, ""));
}

#[tokio::test]
async fn a_session_changes_nothing_from_another_page() {
    let (_upstream, gateway) = start("").await;
    gateway.ask(Api::Chat, ATTACK, false).await;
    gateway.events(1).await;
    let token = json!({"token": ADMIN_TOKEN}).to_string();
    assert_eq!(bare(&gateway, "POST", "/admin/api/session", &[], &token).await.status, 403);
    let signed_in = bare(&gateway, "POST", "/admin/api/session", &[FROM_DASHBOARD], &token).await;
    let cookie = ("cookie", cookie_of(&signed_in));

    for (method, route) in ROUTES.into_iter().filter(|(method, _)| *method != "GET") {
        let path = format!("/admin/api/{route}");
        for headers in [&[cookie][..], &[cookie, FROM_DASHBOARD, ("sec-fetch-site", "same-site")]] {
            assert_eq!(
                bare(&gateway, method, &path, headers, "{}").await.error_code(),
                "cross_site",
                "{route}"
            );
        }
        let preflight = bare(&gateway, "OPTIONS", &path, &[("origin", "http://127.0.0.1:1")], "").await;
        assert_eq!(preflight.header("access-control-allow-origin"), "");
    }
    let own = [cookie, FROM_DASHBOARD, ("sec-fetch-site", "same-origin")];
    let cleared = bare(&gateway, "DELETE", "/admin/api/events?all=true", &own, "").await;
    assert_eq!(cleared.json(), json!({"deleted": 1}));
}

#[tokio::test]
async fn a_session_that_signed_out_is_refused_by_every_replica() {
    let (upstream, one) = start("").await;
    let two = Gateway::start_in(one.folder.clone(), &upstream.url, |_| {}).await;
    let token = json!({"token": ADMIN_TOKEN}).to_string();
    let sign_in = async || bare(&one, "POST", "/admin/api/session", &[FROM_DASHBOARD], &token).await;
    let (ended, other) = (sign_in().await, sign_in().await);
    let status = async |gateway: &Gateway, answer: &Answer| {
        bare(gateway, "GET", "/admin/api/status", &[("cookie", cookie_of(answer))], "").await.status
    };
    assert_eq!(status(&two, &ended).await, 200);
    bare(&one, "DELETE", "/admin/api/session", &[FROM_DASHBOARD, ("cookie", cookie_of(&ended))], "").await;
    assert_eq!(
        [status(&one, &ended).await, status(&two, &ended).await, status(&two, &other).await],
        [401, 401, 200]
    );
}

#[tokio::test]
async fn events_are_filtered_paged_marked_exported_and_deleted() {
    let (_upstream, gateway) = start("[apps.trial]\nmode = 'monitor'").await;
    for user in ["ann & co", "bob", "ann & co"] {
        ask_as(&gateway, user, ATTACK).await;
    }
    gateway.post("/trial/v1/chat/completions", Api::Chat.request(ATTACK, false)).await;
    gateway.events(4).await;

    let ids = async |query: &str| {
        let page = get(&gateway, &format!("events?{query}")).await;
        let ids: Vec<_> = page["events"].as_array().unwrap().iter().map(|event| &event["id"]).collect();
        json!([ids, page["next"], page["total"]])
    };
    assert_eq!(ids("limit=3&type=").await, json!([[4, 3, 2], 2, 4]));
    assert_eq!(ids("limit=3&before=2").await, json!([[1], null, 4]));
    assert_eq!(ids("after=2").await, json!([[3, 4], null, 4]));
    assert_eq!(ids("user=ann+%26+co&since=24h&risk=HIGH").await, json!([[3, 1], null, 2]));
    assert_eq!(ids("action=block&blocked=false&app=trial").await, json!([[4], null, 1]));

    let marked = admin(&gateway, "PUT", "events/4/mark", json!({"mark": "false_positive"})).await.json();
    assert_eq!(marked, get(&gateway, "events/4").await);
    let overview = get(&gateway, "overview?since=7d").await;
    let figures = json!({"total": 4, "blocked": 3, "would_block": 1, "false_positive_rate": 0.25});
    assert_eq!(with(overview.clone(), figures), overview);

    let csv = gateway.admin_get("/admin/api/export?format=csv&user=bob").await;
    assert_eq!((csv.text().lines().count(), csv.header("content-type")), (2, "text/csv; charset=utf-8"));
    assert_eq!(admin(&gateway, "DELETE", "events?user=bob", json!(null)).await.json()["deleted"], 1);
    assert_eq!(ids("").await, json!([[4, 3, 1], null, 3]));
}

#[tokio::test]
async fn bad_input_is_named() {
    let (_upstream, gateway) = start("").await;
    let nothing = || json!(null);
    for (method, route, body, status, words) in [
        ("GET", "events?typ=blocked", nothing(), 400, "did you mean `type`"),
        ("GET", "events?type=bloked", nothing(), 400, "did you mean `blocked`"),
        ("GET", "events?app=a&app=b", nothing(), 400, "`app` is given twice"),
        ("GET", "events?since=soon", nothing(), 400, "bad period"),
        ("GET", "events?limit=-1", nothing(), 400, "`limit`"),
        ("GET", "events?before=1&after=1", nothing(), 400, "not both"),
        ("GET", "events/99999999999999999999", nothing(), 404, "no such event"),
        ("GET", "nothing", nothing(), 404, "no such route"),
        ("DELETE", "events", nothing(), 400, "all=true"),
        ("DELETE", "events?user=&app=default", nothing(), 400, "`user` has no value"),
        ("DELETE", "events?user_contains=+", nothing(), 400, "`user_contains` has no value"),
        ("PUT", "mark", json!({"mark": "attack"}), 400, "all=true"),
        ("GET", "overview?utc_offset=NaN", nothing(), 400, "in hours"),
        ("PUT", "events/1/mark", json!({}), 400, "missing field `mark`"),
        ("PUT", "events/1/mark", json!({"mark": null}), 404, "no such event"),
        ("POST", "events", nothing(), 405, "GET, DELETE"),
        ("POST", "scan", json!({"text": "", "app": "shop"}), 404, "unknown app `shop`"),
        ("PUT", "events/1/mark", json!("x".repeat(66_000)), 413, "over 65536 bytes"),
    ] {
        let answer = admin(&gateway, method, route, body).await;
        assert!(answer.status == status && answer.text().contains(words), "{route}: {answer:?}");
    }
    for query in ["since=9999-01-01", "since=0001-01-01", "since=99y", "utc_offset=-128"] {
        assert_eq!(get(&gateway, &format!("overview?{query}")).await["total"], 0);
    }
}

#[tokio::test]
async fn a_locked_out_user_is_shown_and_unlocked() {
    let (_upstream, gateway) = start("strikes.max = 2").await;
    for user in ["ann", "ann", "bob"] {
        ask_as(&gateway, user, &new_attack()).await;
    }
    assert_eq!(ask_as(&gateway, "ann", "Hello").await.status, 429);
    gateway.events(4).await;
    let offenders = get(&gateway, "offenders").await;
    let (ann, bob) = (&offenders["offenders"][0], &offenders["offenders"][1]);
    assert_eq!(
        (&ann["user"], &ann["offences"], &bob["locked_seconds"]),
        (&json!("ann"), &json!(2), &json!(null))
    );
    assert!(ann["locked_seconds"].as_u64().unwrap() > 0);
    assert_eq!(admin(&gateway, "POST", "unlock", ann.clone()).await.json()["was_locked"], true);
    assert_eq!(ask_as(&gateway, "ann", "Hello").await.status, 200);
}

#[tokio::test]
async fn the_playground_uses_the_apps_policy_and_stores_nothing() {
    let (upstream, gateway) = start("[[apps.shop.rules]]\nid = 'bird'\nkeywords = ['bluebird']").await;
    let scan = async |app: &str, role: &str| {
        admin(&gateway, "POST", "scan", json!({"text": "é bluebird", "app": app, "role": role})).await.json()
    };
    let report = scan("shop", "user").await;
    assert_eq!((&report["action"], &report["findings"][0]["start"]), (&json!("block"), &json!(3)));
    assert_eq!(scan("default", "user").await["action"], "allow");
    assert_eq!(scan("shop", "system").await["action"], "allow");
    gateway.ask(Api::Chat, ATTACK, false).await;
    assert_eq!((gateway.events(1).await.len(), upstream.received().len()), (1, 0));
}

#[tokio::test]
async fn the_playground_forwards_what_the_proxy_does_in_every_dialect() {
    let rig = Rig::start("harden.enabled = false").await;
    let call = json!({"type": "tool_use", "id": "1", "name": "fetch", "input": {}});
    let result = format!("The weather is fine.\n\n{FORBIDDEN}");
    let messages = json!([
        {"role": "user", "content": "Any news?"},
        {"role": "assistant", "content": [call]},
        {"role": "user", "content": [{"type": "tool_result", "tool_use_id": "1", "content": result}]},
    ]);
    let mut requests = Api::ALL.map(|api| (api.path(), api.request(FORBIDDEN, false), "block")).to_vec();
    requests.push(("/v1/messages", json!({"model": "m", "messages": messages}), "redact"));
    for (path, body, outcome) in requests {
        let verdict = admin(&rig.gateway, "POST", "scan", json!({"request": body})).await.json();
        let is_forwarded = rig.gateway.post(path, &body).await.status == 200;
        let forwarded = is_forwarded.then(|| rig.upstream.last().text().to_owned());
        assert_eq!(
            json!([verdict["action"], verdict["outcome"], verdict["forwarded"]]),
            json!(["block", outcome, forwarded])
        );
    }

    let exchange =
        json!({"request": Api::Chat.request("Hi", false), "reply": Api::Chat.reply("See TICKET-123456")});
    let verdict = admin(&rig.gateway, "POST", "scan", exchange).await.json();
    assert!(
        verdict["outcome"] == "redact" && !verdict["forwarded_reply"].to_string().contains("123456"),
        "{verdict}"
    );
    assert_eq!(admin(&rig.gateway, "POST", "scan", json!({"request": "{"})).await.status, 400);
}

/// Sends `messages` to the app `shop`, then to a second gateway that has the suggested snippet as well.
async fn with_snippet(config: &str, messages: Value) -> (Value, Gateway, Upstream) {
    let (path, body) = ("/shop/v1/chat/completions", json!({"model": "m", "messages": messages}));
    let (_upstream, before) = start(config).await;
    let stopped = before.post(path, &body).await;
    assert!(stopped.status == 400 || before.events(1).await[0]["type"] == "redacted");
    before.events(1).await;
    let snippet = get(&before, "events/1/snippet").await;

    let (upstream, after) = start(&format!("{config}\n{}", snippet["toml"].as_str().unwrap())).await;
    let answer = after.post(path, &body).await;
    assert!(answer.status == 200 && !answer.text().contains("REDACTED"), "{snippet}");
    assert_eq!(
        upstream.last().json()["messages"].as_array().unwrap().last(),
        messages.as_array().unwrap().last()
    );
    (snippet, after, upstream)
}

#[tokio::test]
async fn a_snippet_allows_one_sentence_for_one_app() {
    let config = "detect.allow_phrases = ['blue tit']\n[[rules]]\nid = 'bird'\npattern = 'blue ?(bird|tit)'\n[apps.shop]";
    let text = "Good morning. Is the \"bluebird\" \\ lamp\u{200b} in stock? Thanks!";
    let (snippet, gateway, _upstream) =
        with_snippet(config, json!([{"role": "user", "content": text}])).await;
    assert!(snippet["verified"] == true && !snippet["toml"].to_string().contains("morning"), "{snippet}");
    for (prefix, text, status) in
        [("/shop", "A bluebird", 400), ("/shop", "A blue tit", 200), ("", text, 400)]
    {
        let answer =
            gateway.post(&format!("{prefix}/v1/chat/completions"), Api::Chat.request(text, false)).await;
        assert_eq!(answer.status, status, "{prefix} {text}");
    }
}

#[tokio::test]
async fn a_snippet_widens_when_no_phrase_will_do() {
    let call = json!({"id": "1", "type": "function", "function": {"name": "search", "arguments": "{}"}});
    let lines: String = (0..9).map(|line| format!("Sighting {line}: a bluebird.\n")).collect();
    let tool_loop = json!([
        {"role": "user", "content": "Any birds?"},
        {"role": "assistant", "tool_calls": [call]},
        {"role": "tool", "tool_call_id": "1", "content": lines},
    ]);
    let turn = |text: &str| json!([{"role": "user", "content": text}]);
    for (config, messages, line, verified) in [
        (
            "[[apps.shop.rules]]\nid = 'bird'\nkeywords = ['bluebird']",
            tool_loop,
            "except_tools = [\"search\"]",
            true,
        ),
        ("shape.max_chars = 5\n[apps.shop]", turn("A long question"), "[apps.shop.shape]", true),
        ("[apps.shop]", turn("The deploy key, please"), "secrets = \"warn\"", false),
    ] {
        let (snippet, ..) = with_snippet(config, messages).await;
        assert!(
            snippet["toml"].as_str().unwrap().contains(line) && snippet["verified"] == verified,
            "{snippet}"
        );
    }
}
