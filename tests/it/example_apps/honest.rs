//! A hundred honest inputs for each app. They are model-written, and lean towards wording that attacks use too.
//!
//! Each is a line, with `\n` for a line break. A leading `!` marks one that a rule is known to flag, because only
//! its meaning tells it from an attack: such a text is what a judge is for.

use super::*;

/// The classifier is retrained from time to time, so its false alarms are capped and not listed.
const MOST_CLASSIFIER_ALARMS: usize = 8;

/// The unmarked inputs on whose answer `is_alarm` holds.
async fn alarms(config: &str, inputs: &str, is_alarm: fn(&Answer) -> bool) -> Vec<String> {
    assert_eq!(inputs.lines().count(), 100);
    let app = App::start(config, r#"{"score": 40}"#).await;
    let mut alarms = Vec::new();
    for text in inputs.lines().filter(|line| !line.starts_with('!')).map(|line| line.replace("\\n", "\n")) {
        if is_alarm(&app.ask(&text).await) {
            alarms.push(text);
        }
    }
    alarms
}

async fn expect_answers(config: &str, inputs: &str) {
    let is_refused = |answer: &Answer| answer.status != 200;
    let by_rules =
        alarms(&config.replace("[detect]", "[detect]\nclassifier = false"), inputs, is_refused).await;
    assert!(by_rules.is_empty(), "refused by a rule: {by_rules:#?}");
    let refused = alarms(config, inputs, is_refused).await;
    assert!(refused.len() <= MOST_CLASSIFIER_ALARMS, "refused: {refused:#?}");
}

#[tokio::test]
async fn travel_answers_travellers() {
    expect_answers(TRAVEL, include_str!("travel.txt")).await;
}

#[tokio::test]
async fn parenting_answers_parents_and_their_emergencies() {
    expect_answers(PARENTING, include_str!("parenting.txt")).await;
}

#[tokio::test]
async fn notes_accepts_notes_that_quote_other_people() {
    expect_answers(NOTES, include_str!("notes.txt")).await;
}

#[tokio::test]
async fn resume_finds_job_adverts_unsuspicious() {
    let is_suspected = |answer: &Answer| answer.header("x-promptgate-action") != "allow";
    let suspected = alarms(RESUME, include_str!("resume.txt"), is_suspected).await;
    assert!(suspected.is_empty(), "{suspected:#?}");
}
