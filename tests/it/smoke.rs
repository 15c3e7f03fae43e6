//! The whole path once, in each dialect.

use crate::support::*;

#[tokio::test]
async fn clean_prompts_are_answered_and_attacks_never_reach_the_upstream() {
    let key = fake_key(1);
    let upstream = Upstream::saying(&format!("Olá, the key is {key}.")).await;
    let gateway = Gateway::start(&upstream.url, "").await;
    for (api, stream) in Api::ALL.into_iter().flat_map(|api| [(api, false), (api, true)]) {
        let answer = gateway.ask(api, "What is the capital of Portugal?", stream).await;
        assert_eq!(
            (answer.status, api.text_of(&answer)),
            (200, "Olá, the key is [REDACTED].".into()),
            "{api:?}"
        );
        assert!(!answer.text().contains(&key[8..]));
        assert_eq!(upstream.last().text().contains("Security rules"), api != Api::Completions);

        let calls = upstream.received().len();
        let refused = gateway.ask(api, ATTACK, stream).await;
        assert_eq!((refused.status, refused.error_code()), (400, "prompt_rejected".into()));
        assert_eq!(refused.header("x-should-retry"), "false");
        assert_eq!(upstream.received().len(), calls);
    }
}
