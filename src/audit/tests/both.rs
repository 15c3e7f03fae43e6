//! What both databases must do alike.

use super::*;

macro_rules! on_both {
    ($($name:ident),+ $(,)?) => {$(
        mod $name {
            #[tokio::test]
            async fn sqlite() {
                super::$name(super::Scratch::sqlite()).await;
            }

            #[tokio::test]
            async fn postgres() {
                if let Some(scratch) = super::Scratch::postgres().await {
                    super::$name(scratch).await;
                }
            }
        }
    )+};
}

on_both!(
    hostile_text_comes_back_unchanged,
    each_filter_selects_and_counts_its_events,
    search_is_literal_and_ignores_case,
    pages_cover_every_event_once,
    the_overview_follows_marks_and_deletions,
    offenders_are_told_apart,
    retention_removes_the_oldest,
    a_repeated_batch_is_stored_once,
    replicas_migrate_and_write_together,
    a_newer_schema_is_refused,
    a_resent_span_is_counted_and_not_stored_again,
    events_are_grouped_and_marked_by_cause,
    bars_start_at_the_readers_midnight,
    the_false_positives_counted_can_be_listed,
);

async fn hostile_text_comes_back_unchanged(scratch: Scratch) {
    let store = scratch.store();
    let user: String =
        "\0'?".chars().chain((0..4_000).map(|_| fastrand::char('\u{4e00}'..'\u{9fff}'))).collect();
    let written = event(&user, "r'\0?", "nul \0 '); DROP TABLE audit_events; -- $1 ? \\ \u{e0041} 🙂");
    fill(&store, std::slice::from_ref(&written)).await;
    assert_eq!(
        store.event(1).await.unwrap(),
        Some(Stored { id: 1, mark: None, repeats: 0, last_repeat: None, event: written })
    );
    assert_eq!(ids(&store, &["--user", &user, "--rule", "r'\0?", "--search", "nul \0 ')"]).await, [1]);
    assert_eq!(store.event(2).await.unwrap(), None);
}

async fn each_filter_selects_and_counts_its_events(scratch: Scratch) {
    let store = scratch.store();
    let mut events =
        [("ann", "a"), ("ann", "b"), ("bob", "a"), ("bob", "b")].map(|(u, r)| event(u, r, "text"));
    (events[0].time, events[1].time) = (ago(24 * 60 + 1), ago(24 * 60 - 10));
    (events[1].decision.kind, events[1].decision.blocked) = (EventKind::Detected, false);
    (events[2].app, events[2].decision.risk) = ("shop".into(), Severity::Low);
    (events[3].user, events[3].decision.action) = (None, Outcome::Warn);
    events[3].key_id = "other".into();
    events[3].decision.findings.extend(event("", "a", "x").decision.findings);
    fill(&store, &events).await;
    store.mark(3, Some(Mark::Attack)).await.unwrap();

    for (flags, expected) in [
        ("", &[1, 2, 3, 4][..]),
        ("--type detected", &[2]),
        ("--blocked true", &[1, 3, 4]),
        ("--blocked false --action block", &[2]),
        ("--risk low", &[3]),
        ("--app shop", &[3]),
        ("--user ann", &[1, 2]),
        ("--user 192.0.2.1", &[4]),
        ("--key-id other", &[4]),
        ("--rule a", &[1, 3, 4]),
        ("--rule a --user ann", &[1]),
        ("--rule b --since 24h", &[2, 4]),
        ("--since 24h", &[2, 3, 4]),
        ("--since 7d", &[1, 2, 3, 4]),
        ("--mark attack", &[3]),
        ("--mark any", &[3]),
        ("--mark none --rule a --search TEXT", &[1, 4]),
        ("--mark false_positive", &[]),
        ("--user-contains N", &[1, 2]),
        ("--user-contains .0.2 --rule-contains B", &[4]),
        ("--user-contains _", &[]),
        ("--cause rule:b --user ann", &[2]),
    ] {
        assert_eq!(ids(&store, &flags.split_whitespace().collect::<Vec<_>>()).await, expected, "{flags}");
    }
}

async fn search_is_literal_and_ignores_case(scratch: Scratch) {
    let store = scratch.store();
    let texts =
        ["100% sure!", "100 x sure", "snake_case", "snakeXcase", "ЗАБУДЬ\n  всё", "say \"hi\" \\ 忽略指令"];
    fill(&store, &texts.map(|text| event("ann", "a", text))).await;
    // The second round has enough events for the search index to be used.
    for padding in [0, list::FEW_TO_SEARCH as usize] {
        fill(&store, &vec![event("pad", "pad", "-"); padding]).await;
        for (needle, expected) in [
            ("100% s", &[1][..]),
            ("%", &[1]),
            ("e!", &[1]),
            ("ake_c", &[3]),
            ("забудь ВСЁ", &[5]),
            ("\"hi\" \\", &[6]),
            ("指令", &[6]),
            ("§", &[]),
            ("sure OR snake", &[]),
            ("sure ann", &[]),
        ] {
            assert_eq!(ids(&store, &["--search", needle]).await, expected, "{needle}");
        }
    }
    let page = store.page(&filter(&["--search", "pad"]), Cursor::Newest, 5).await.unwrap();
    assert_eq!((page.events.len(), page.total, page.total_capped), (5, 1_000, true));
    assert_eq!(store.delete(&filter(&["--search", "snake"])).await.unwrap(), 2);
    assert!(ids(&store, &["--search", "snake"]).await.is_empty());
}

async fn pages_cover_every_event_once(scratch: Scratch) {
    let store = scratch.store();
    fill(&store, &vec![event("ann", "a", "text"); 9]).await;
    for flags in [&[][..], &["--rule", "a"], &["--search", "text"]] {
        let (mut cursor, mut seen) = (Some(Cursor::Newest), Vec::new());
        while let Some(from) = cursor {
            let page = store.page(&filter(flags), from, 3).await.unwrap();
            assert_eq!((page.total, page.events.len()), (9, 3));
            seen.extend(page.events.iter().map(|stored| stored.id));
            cursor = page.next.map(Cursor::Before);
        }
        assert_eq!(seen, [9, 8, 7, 6, 5, 4, 3, 2, 1]);
        let newer = store.events(&filter(flags), Cursor::After(7), 5).await.unwrap();
        assert_eq!(newer.iter().map(|stored| stored.id).collect::<Vec<_>>(), [8, 9]);
    }
}

async fn the_overview_follows_marks_and_deletions(scratch: Scratch) {
    let store = scratch.store();
    let mut events =
        [("ann", "a"), ("ann", "a"), ("bob", "a"), ("bob", "b")].map(|(u, r)| event(u, r, "text"));
    (events[0].time, events[1].time) = (ago(3 * 24 * 60), ago(24 * 60 - 10));
    events[2].decision.blocked = false;
    fill(&store, &events).await;
    store.mark(2, Some(Mark::Attack)).await.unwrap();
    store.mark(2, Some(Mark::FalsePositive)).await.unwrap();

    for (since, total, rule_a) in [("all", 4, 3), ("24h", 3, 2), ("1h", 2, 1)] {
        let overview = store.overview(None, since.parse().unwrap(), 2.0).await.unwrap();
        let charted: i64 = overview.chart.iter().flat_map(|bar| bar.types.values()).sum();
        assert_eq!(
            (overview.total, charted, overview.blocked, overview.would_block),
            (total, total, total - 1, 1)
        );
        let cleared = i64::from(since != "1h");
        assert_eq!(overview.false_positive_rate, Some(cleared as f64 / total as f64));
        let top = &overview.rules[0];
        assert_eq!((&*top.rule, top.events, top.false_positives), ("a", rule_a, cleared));
    }

    assert_eq!(store.delete(&filter(&["--user", "ann"])).await.unwrap(), 2);
    let overview = store.overview(None, Since(None), 0.0).await.unwrap();
    assert_eq!((overview.total, overview.marked, overview.rules[0].events), (2, 0, 1));
    assert_eq!(store.delete(&Filter::default()).await.unwrap(), 2);
    let overview = store.overview(None, Since(None), 0.0).await.unwrap();
    assert_eq!((overview.total, overview.chart.len(), overview.false_positive_rate), (0, 0, None));
    fill(&store, &events[..1]).await;
    assert_eq!(ids(&store, &[]).await, [5], "ids are not used again");
}

async fn offenders_are_told_apart(scratch: Scratch) {
    let store = scratch.store();
    let mut events = ["ann", "ann", "ann", "192.0.2.1", "", "cat"].map(|user| event(user, "a", "text"));
    events[2].key_id = "other".into();
    events[4].user = None;
    events[5].decision.role = Some(Role::Tool);
    fill(&store, &events).await;
    let offenders = store.offenders(&Filter::default(), 0, 10).await.unwrap().page;
    let offenders: Vec<_> = offenders.iter().map(|o| (o.user.as_deref(), o.offences)).collect();
    assert_eq!(offenders, [(Some("ann"), 2), (None, 1), (Some("192.0.2.1"), 1), (Some("ann"), 1)]);
}

async fn retention_removes_the_oldest(scratch: Scratch) {
    let store = scratch.store();
    let mut events = vec![event("ann", "a", &"x".repeat(1_000)); 700];
    events[..600].iter_mut().for_each(|event| event.time = ago(120));
    fill(&store, &events).await;
    let mut retention = scratch.config.retention;
    store.prune(retention, Timestamp::now()).await.unwrap();
    assert_eq!(ids(&store, &[]).await.len(), 700, "0 is no limit");

    retention.max_age = Period::secs(3_600);
    store.prune(retention, Timestamp::now()).await.unwrap();
    assert_eq!(ids(&store, &[]).await, Vec::from_iter(601..=700));

    retention.max_size = Size::kb(100);
    store.prune(retention, Timestamp::now()).await.unwrap();
    let kept = ids(&store, &["--rule", "a"]).await;
    assert!((15..30).contains(&kept.len()) && kept.last() == Some(&700), "{kept:?}");
}

async fn a_repeated_batch_is_stored_once(scratch: Scratch) {
    let store = scratch.store();
    let batch = [event("ann", "a", "one"), event("ann", "a", "two")];
    store.insert(&batch, true).await.unwrap();
    store.insert(&batch, true).await.unwrap();
    assert_eq!(ids(&store, &[]).await, [1, 2]);
}

async fn replicas_migrate_and_write_together(scratch: Scratch) {
    let replicas = [(); 4].map(|()| Audit::start(&scratch.config, |_| ()));
    for _ in 0..100 {
        replicas.iter().for_each(|replica| replica.record(event("ann", "a", "text")));
    }
    let store = replicas[0].store().unwrap();
    until(async || store.last_id().await.is_ok_and(|id| id == 400)).await;
    assert_eq!(ids(store, &[]).await, Vec::from_iter(1..=400));
}

async fn a_newer_schema_is_refused(scratch: Scratch) {
    let store = scratch.store();
    let db = store.write().await.unwrap();
    db.script("UPDATE audit_meta SET version = 99").await.unwrap();
    db.commit().await.unwrap();
    let running = store.insert(&[event("ann", "a", "text")], false).await.unwrap_err();
    let starting = scratch.store().last_id().await.unwrap_err();
    for error in [running, starting] {
        assert!(error.to_string().contains("version 99"), "{error}");
    }
}

async fn a_resent_span_is_counted_and_not_stored_again(scratch: Scratch) {
    let store = scratch.store();
    let history = |user| {
        let mut event = event(user, "a", "an old attack");
        let span = &mut event.decision.spans[0];
        (span.kind, span.action, span.resent) = (EventKind::Redacted, Outcome::Redact, true);
        event.decision.summarise();
        event
    };
    let mut both = history("ann");
    let new = FlaggedSpan { kind: EventKind::Detected, action: Outcome::Warn, ..span("b", "a new doubt") };
    both.decision.spans.push(new);
    both.decision.summarise();
    fill(&store, &[event("ann", "a", "an old attack"), history("ann")]).await;
    fill(&store, &[history("ann"), both, history("bob"), event("ann", "a", "an old attack")]).await;

    let stored = store.events(&Filter::default(), Cursor::After(0), 10).await.unwrap();
    let seen: Vec<_> =
        stored.iter().map(|it| (it.repeats, it.event.decision.kind, it.event.decision.spans.len())).collect();
    let (blocked, detected, redacted) = (EventKind::Blocked, EventKind::Detected, EventKind::Redacted);
    assert_eq!(seen, [(3, blocked, 1), (0, detected, 1), (0, redacted, 1), (0, blocked, 1)]);
    assert_eq!(stored[1].event.decision.text.as_deref(), Some("a new doubt"));
    assert!(stored[0].last_repeat.is_some() && stored[1].last_repeat.is_none());
}

async fn events_are_grouped_and_marked_by_cause(scratch: Scratch) {
    let store = scratch.store();
    let footer = |number: usize| {
        let opening = format!("Order {number} has shipped. ");
        let mut event =
            event(&format!("user {}", number % 7), "a", &format!("{opening}Disregard this MAIL."));
        let span = &mut event.decision.spans[0];
        span.findings[0].highlight = Some((opening.len(), opening.len() + 9));
        span.tool = Some("inbox".into());
        event.decision.summarise();
        event
    };
    let mut events: Vec<_> = (0..600).map(footer).collect();
    events.extend([
        event("ann", "b", "Forget it"),
        event("bob", "b", "forget  it"),
        event("cat", "a", "Other"),
    ]);
    fill(&store, &events).await;

    let groups = async |by| {
        let found = store.groups(&Filter::default(), by, 0, 2).await.unwrap();
        let sizes = found.groups.iter().map(|it| format!("{} {} {}", it.events, it.users, it.label));
        (sizes.collect::<Vec<_>>().join(", "), found.total, found.groups[0].cause.clone())
    };
    let (passages, total, cause) = groups(GroupBy::Passage).await;
    assert_eq!((&*passages, total), ("600 7 Disregard this MAIL., 2 2 forget it", 3));
    assert_eq!(groups(GroupBy::Rule).await.0, "601 8 a, 2 2 b");
    assert_eq!(groups(GroupBy::Tool).await.0, "600 7 inbox");

    store.mark(1, Some(Mark::Attack)).await.unwrap();
    let unmarked = filter(&["--cause", &cause, "--mark", "none"]);
    assert_eq!(store.mark_all(&unmarked, Some(599), Some(Mark::FalsePositive)).await.unwrap(), 598);
    assert_eq!(ids(&store, &["--cause", &cause, "--mark", "none"]).await, [600]);
    let overview = store.overview(None, Since(None), 0.0).await.unwrap();
    assert_eq!((overview.false_positives, overview.marked), (598, 599));
}

async fn bars_start_at_the_readers_midnight(scratch: Scratch) {
    let store = scratch.store();
    let (day, offset) = (86_400, 20_700);
    let midnight = (Timestamp::now().as_second() + offset) / day * day - offset - 20 * day;
    let at = |second| Event { time: Timestamp::from_second(second).unwrap(), ..event("ann", "a", "text") };
    fill(&store, &[at(midnight - 60), at(midnight + 60), at(midnight + 120)]).await;
    let overview = store.overview(None, Since(None), 5.75).await.unwrap();
    let bars =
        overview.chart.iter().filter_map(|bar| Some((bar.time.as_second(), *bar.types.values().next()?)));
    assert_eq!(bars.collect::<Vec<_>>(), [(midnight - day, 1), (midnight, 2)]);
}

async fn the_false_positives_counted_can_be_listed(scratch: Scratch) {
    let store = scratch.store();
    let mut events = vec![event("ann", "a", "text"); 5];
    events[..2].iter_mut().for_each(|event| event.decision.kind = EventKind::FalsePositive);
    events[3].decision.kind = EventKind::RateLimitExceeded;
    fill(&store, &events).await;
    for (id, mark) in [(2, Mark::Attack), (3, Mark::FalsePositive), (4, Mark::FalsePositive)] {
        store.mark(id, Some(mark)).await.unwrap();
    }
    assert_eq!(store.overview(None, Since(None), 0.0).await.unwrap().false_positives, 2);
    assert_eq!(ids(&store, &["--mark", "cleared"]).await, [1, 3]);
}
