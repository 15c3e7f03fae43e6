//! What is particular to one database, and what happens when a store fails.

use std::sync::Mutex;

use super::{sql::Sql, *};

fn watched(config: &config::Audit) -> (Audit, Arc<Mutex<Vec<Trouble>>>) {
    let troubles = Arc::new(Mutex::new(Vec::new()));
    let seen = troubles.clone();
    (Audit::start(config, move |trouble| seen.lock().unwrap().push(trouble)), troubles)
}

#[tokio::test]
async fn events_wait_for_a_store_that_cannot_be_opened_yet() {
    let scratch = Scratch::sqlite();
    let folder = scratch.folder.path().join("late");
    let (audit, troubles) = watched(&config_for(AuditUrl::Sqlite(folder.join("audit.db"))));
    audit.record(event("ann", "a", "text"));
    until(async || troubles.lock().unwrap().contains(&Trouble::WriteFailed)).await;
    assert!(audit.problem().unwrap().contains("late/audit.db"));

    std::fs::create_dir(folder).unwrap();
    until(async || audit.problem().is_none()).await;
    assert_eq!(ids(audit.store().unwrap(), &[]).await, [1]);
}

#[tokio::test(start_paused = true)]
async fn the_queue_is_bounded_and_every_loss_is_counted() {
    let scratch = Scratch::sqlite();
    let (audit, troubles) = watched(&config_for(AuditUrl::Sqlite(scratch.folder.path().join("no/audit.db"))));
    let dropped = || -> u64 {
        let troubles = troubles.lock().unwrap();
        troubles.iter().map(|trouble| if let Trouble::Dropped(n) = trouble { *n } else { 0 }).sum()
    };
    let large = event("ann", "a", &"x".repeat(500_000));
    (0..100).for_each(|_| audit.record(large.clone()));
    assert_eq!(dropped(), 69, "31 fit in 32 MB");
    audit.shutdown().await;
    assert_eq!(dropped(), 100);
}

#[tokio::test]
async fn deleted_text_leaves_the_sqlite_files_and_frees_their_room() {
    let scratch = Scratch::sqlite();
    let store = scratch.store();
    fill(&store, &vec![event("ann-to-forget", "a", &"her private words ".repeat(300)); 200]).await;
    fill(&store, &[event("bob", "a", "text")]).await;
    store.delete(&filter(&["--user", "ann-to-forget"])).await.unwrap();
    let files = std::fs::read_dir(scratch.folder.path()).unwrap();
    let bytes: Vec<u8> = files.flat_map(|file| std::fs::read(file.unwrap().path()).unwrap()).collect();
    let text = String::from_utf8_lossy(&bytes);
    assert!(text.contains("bob") && !text.contains("private words") && !text.contains("ann-to-forget"));
    assert!(bytes.len() < 300_000, "{} bytes", bytes.len());
}

#[tokio::test]
async fn a_displaced_sqlite_file_is_noticed_and_reopened() {
    let (scratch, backup) = (Scratch::sqlite(), Scratch::sqlite());
    let [path, moved] = ["audit.db", "moved.db"].map(|name| scratch.folder.path().join(name));
    let store = backup.store();
    fill(&store, &vec![event("restored", "a", "text"); 3]).await;
    store.close().await;

    let (audit, troubles) = watched(&scratch.config);
    let users = async |store: &Store| -> Vec<String> {
        let events = store.events(&Filter::default(), Cursor::After(0), 10).await.unwrap_or_default();
        events.into_iter().filter_map(|stored| stored.event.user).collect()
    };
    let stores = async |user: &str, expected: &[&str], reopenings| {
        audit.record(event(user, "a", "text"));
        until(async || users(audit.store().unwrap()).await == expected).await;
        let count = || troubles.lock().unwrap().iter().filter(|it| **it == Trouble::Reopened).count();
        until(async || count() == reopenings).await;
    };
    stores("first", &["first"], 0).await;
    std::fs::remove_file(&path).unwrap();
    stores("deleted", &["deleted"], 1).await;
    std::fs::rename(&path, &moved).unwrap();
    stores("renamed", &["renamed"], 2).await;
    std::fs::write(&path, "").unwrap();
    stores("emptied", &["emptied"], 3).await;
    std::fs::rename(backup.folder.path().join("audit.db"), &path).unwrap();
    stores("last", &["restored", "restored", "restored", "last"], 4).await;
    audit.shutdown().await;

    assert_eq!(users(&scratch.store()).await.len(), 4);
    let renamed = Store::new(&config_for(AuditUrl::Sqlite(moved))).unwrap();
    assert_eq!(users(&renamed).await, ["deleted"], "a renamed file keeps what was still in the log");
}

#[tokio::test]
async fn postgres_is_reached_over_tls_and_verified_when_asked() {
    let Some(server) = postgres_variable("PROMPTGATE_TEST_POSTGRES") else { return };
    let Some(ca) = postgres_variable("PROMPTGATE_TEST_POSTGRES_CA") else { return };
    let encrypted = async |url: String| {
        let db = Connection::open(&url.parse().unwrap()).await?;
        db.integer(Sql::new("SELECT count(*) FROM pg_stat_ssl WHERE ssl AND pid = pg_backend_pid()")).await
    };
    let verified = format!("?sslmode=verify-full&sslrootcert={ca}");
    for (query, expected) in [("", 1), ("?sslmode=disable", 0), ("?sslmode=require", 1), (&verified, 1)] {
        assert_eq!(encrypted(format!("{server}{query}")).await.unwrap(), expected, "{query}");
    }
    let unknown_issuer = format!("{server}?sslmode=verify-full");
    let wrong_name = format!("{server}{verified}").replace("127.0.0.1", "localhost");
    for url in [unknown_issuer, wrong_name] {
        let error = encrypted(url).await.unwrap_err().to_string();
        assert!(error.contains("certificate"), "{error}");
    }
}

#[tokio::test]
async fn postgres_errors_hold_no_password() {
    let Some(mut scratch) = Scratch::postgres().await else { return };
    let AuditUrl::Postgres(url) = &mut scratch.config.url else { unreachable!() };
    url.config.password("hunter2");
    let error = scratch.store().last_id().await.unwrap_err().to_string();
    assert!(error.contains("password authentication failed") && !error.contains("hunter2"), "{error}");
}

#[tokio::test]
async fn writing_goes_on_after_postgres_drops_its_connections() {
    let Some(scratch) = Scratch::postgres().await else { return };
    let (audit, _) = watched(&scratch.config);
    let admin = Connection::open(&scratch.config.url).await.unwrap();
    for round in 1..=3 {
        audit.record(event("ann", "a", "text"));
        until(async || audit.store().unwrap().last_id().await.is_ok_and(|id| id == round)).await;
        let others = "FROM pg_stat_activity WHERE datname = current_database() AND pid <> pg_backend_pid()";
        admin.script(format!("SELECT pg_terminate_backend(pid) {others}")).await.unwrap();
    }
    assert_eq!(ids(&scratch.store(), &[]).await, [1, 2, 3]);
}
