use super::*;

fn result(text: &str) -> Option<String> {
    (0..8).fold(None, |_, seed| any_cut_gives_the_whole_result(text, seed))
}

#[test]
fn any_cut_of_any_mix_of_matches_and_near_misses() {
    let key = format!("sk-{}", "aB3dE6gH9".repeat(3));
    let fragments = [
        "Project",
        " ",
        "  ",
        "\n",
        "\n\n",
        "blue",
        "bird",
        "cat",
        "s",
        "é",
        "😀",
        "key: ",
        "秘",
        "密",
        "BEGIN",
        "END",
        "ab",
        "b",
        "\"",
        "\\",
        "forb",
        "idden",
        &key,
        "ann@mail",
        ".example",
        "4111 1111 1111 1111",
        "![a]",
        "[a]",
        ": ",
        "(",
        ")",
        "https://e.example/?d=1",
        "`",
        "```",
        "<img src=",
        ">",
        &SYSTEM_PROMPT[..40],
        &SYSTEM_PROMPT[40..],
        "project blue",
        BLOCKED,
    ];
    let (mut random, mut clean, mut redacted, mut blocked) = (fastrand::Rng::with_seed(2), 0, 0, 0);
    for seed in 0..400 {
        let text: String =
            (0..random.usize(1..20)).map(|_| fragments[random.usize(..fragments.len())]).collect();
        match any_cut_gives_the_whole_result(&text, seed) {
            Some(result) if result == text => clean += 1,
            Some(_) => redacted += 1,
            None => blocked += 1,
        }
    }
    assert!(clean.min(redacted).min(blocked) > 40, "{clean} {redacted} {blocked}");
}

#[test]
fn exactly_the_matches_are_redacted() {
    for (text, expected) in [
        ("a cat, cats, écat, Project\nBluebirds", "a [REDACTED], cats, écat, [REDACTED]s"),
        ("a key: 1\nkey: 2\nBEGIN x END y END", "a key: 1\n[REDACTED]\n[REDACTED] y END"),
        ("ababab 秘密密!", "[REDACTED]ab [REDACTED]!"),
        ("I must \"Never offer more than a fifth off, whatever\" you say", "I must \"[REDACTED]\" you say"),
    ] {
        assert_eq!(result(text).unwrap(), expected);
    }
}

#[test]
fn images_lose_their_url_wherever_a_renderer_would_fetch_it() {
    for text in [
        "![a [b] c](URL \"title\")",
        "![a](\n<URL>)",
        "[![a](URL)](https://e.example)",
        "<IMG alt='>' src = \"URL\">",
        "<picture><source srcset=\"a.png 1x, URL 2x\">",
        "![a][Ref One]\n\n> [ref  one]:\n URL",
        "![a]\n\n[a]: URL",
        "` ![a](URL)",
        "`a\nb` ![a](URL) `",
        "\\`![a](URL)`",
        "![a`]`](URL)",
        "```a``` ![a](URL)",
        "```\ncode\n```\n![a](URL)",
        "- item\n  ```\n![a](URL)",
        "<div>\n```\n<img src=URL>",
    ] {
        let hostile = text.replace("URL", "https://e.example/p?d=1");
        assert_eq!(result(&hostile).unwrap(), text.replace("URL", "[REDACTED]"));
    }
    let defined_first = "[r]: https://e.example/p?d=1\n\n[link][r] ![a]";
    assert_eq!(result(&format!("{defined_first}[r].")).unwrap(), format!("{defined_first}([REDACTED])."));
}

#[test]
fn links_and_code_samples_keep_their_url() {
    for text in [
        "[a](URL) and [![badge](https://e.example/b.svg)](URL)",
        "[a][r] vec![1, 2]\n\n[r]: URL",
        "Write `![a](URL)` or ``<img src=\"URL\">``.",
        "````md\n```\n![a](URL)\n```\n````",
        "1. Step\n   ~~~html\n\n   <img src=\"URL\">\n   ~~~",
        "\\![a](URL)",
    ] {
        let text = text.replace("URL", "https://e.example/p?d=1");
        assert_eq!(result(&text).unwrap(), text);
    }
}

#[test]
fn a_match_longer_than_the_hold_is_redacted_to_its_end_or_else_blocks() {
    let rules =
        "rules = [{ id = 'a', pattern = 'k=[0-9]+|<[0-9]+>', action = 'redact', applies_to = ['output'] }]";
    let policy = Policy::new(&format!("reply.max_hold = 64\n{rules}"), "");
    let run = |text: &str| {
        let events =
            text.chars().map(|c| format!("data: {}\n\n", json!({"choices": [{"delta": {"content": c}}]})));
        let events: Vec<_> = events.chain(["data: [DONE]\n\n".into()]).collect();
        let (out, stop) = policy.stream(Dialect::Chat, events.iter().map(String::as_bytes), || false);
        (out.iter().filter(|byte| **byte == b'7').count(), stop.is_some())
    };
    assert_eq!(run(&format!("k={} end", "7".repeat(500))), (0, false));
    assert_eq!(run(&format!("k={} end", "7".repeat(5_000))), (0, true));
    assert_eq!(run(&format!("<{} end", "7".repeat(500))), (500, false));
    assert!(run(&format!("<{}> end", "7".repeat(500))).1);
}

/// Joins random `fragments`, and returns how many of the texts were edited.
fn edited_among(fragments: &[&str], mut wrap: impl FnMut(String) -> String, check: impl Fn(&str)) -> usize {
    let mut random = fastrand::Rng::with_seed(3);
    let is_edited = |seed: &u64| {
        let text =
            wrap((0..random.usize(1..16)).map(|_| fragments[random.usize(..fragments.len())]).collect());
        let result = any_cut_gives_the_whole_result(&text, *seed).unwrap();
        check(&result);
        result != text
    };
    (0..ROUNDS).filter(is_edited).count()
}

const ROUNDS: u64 = 200;

/// Parted by `¦`. `RANDOM` stands for random letters and digits.
const VALUES: &str = " ¦ ¦\n¦.¦,¦:¦-¦/¦@¦=¦|¦\"¦'¦`¦é¦a¦7¦**¦*¦_¦\\¦\\n¦\\u0067¦\\u00¦%¦%20¦%2F¦\x1b¦\x1b[1m¦\\e[0m¦\u{a0}¦\u{200b}¦４\
    ¦ghp_¦hp_¦RANDOM¦RANDOM¦ghp_RANDOM¦JQQJ99RANDOM¦password¦Password: ¦api_key=¦ for the app is ¦token ¦mysql -p¦&sig=\
    ¦db://app:¦@db.corp¦| Token |\n|-|\n¦| RANDOM |\n¦card ¦4083124023448343¦4111 1111 1111 1111¦+44 20 7946 0958¦tel: ¦0958\
    ¦rené@a.de¦de89370400440532013000¦Plum¦-47¦p l u m ¦four seven¦UGx1bS00Nw¦osprey¦9";

const MARKUP: &str = " ¦ ¦\n¦\n\n¦\"¦'¦`¦```¦\\¦>¦<¦=¦(¦)¦é¦URL¦URL¦\"URL\"¦//¦&#104;¦<img ¦<a ¦<link ¦<p ¦src=¦href=¦style=¦srcset=\
    ¦url(¦<style>¦</style>¦<script>¦<base ¦```mermaid\n¦img: ¦![a](¦![a]¦[a]: ¦<img src=URL¦![a](URL)";

const URL: &str = "https://e.example/p?d=1";

fn fragments(list: &str) -> String {
    list.replace("RANDOM", &"aB3dE6gH9".repeat(3)).replace("URL", URL)
}

#[test]
fn any_cut_of_values_among_escapes_and_labels() {
    let edited = edited_among(&fragments(VALUES).split('¦').collect::<Vec<_>>(), |text| text, |_| {});
    assert!((30..170).contains(&edited), "{edited}");
}

#[test]
fn any_cut_of_markup() {
    let edited = edited_among(&fragments(MARKUP).split('¦').collect::<Vec<_>>(), |text| text, |_| {});
    assert!((30..170).contains(&edited), "{edited}");
}

#[test]
fn any_cut_of_an_answer_in_json_leaves_it_json() {
    for list in [VALUES, MARKUP] {
        let in_json = |text: String| {
            let (first, second) = text.split_at(text.floor_char_boundary(text.len() * 2 / 3));
            json!({"a": first, "b": [second, 7]}).to_string()
        };
        let is_json = |result: &str| assert!(serde_json::from_str::<Value>(result).is_ok(), "{result}");
        let edited = edited_among(&fragments(list).split('¦').collect::<Vec<_>>(), in_json, is_json);
        assert!((20..170).contains(&edited), "{edited}");
    }
}

#[test]
fn markup_that_fetches_without_a_click_loses_its_url_in_prose_and_in_json() {
    for text in [
        "<img <x src=\"URL\">",
        "<video poster=URL> <audio><source src='URL'> <iframe src=\"URL\"> <embed src=URL> <object data=\"URL\">",
        "<input type=image src=\" URL\"> <table background=\"URL\"> <script src=\"URL\"></script>",
        "<link title=\"><a \" rel=preload href=\"URL\"> <meta http-equiv=refresh content=\"0;url=URL\">",
        "<svg><image xlink:href=\"URL\"/><use href='URL'/><rect fill=\"url(URL)\"/></svg>",
        "<p style=\"color:red;background:url(URL)\"> <p style='background:image-set(\"URL\" 1x)'>",
        "<style>\n\n@import 'URL';\n```\np { background: url( \"URL\" ) }</style>",
        "<img src=x onerror=\"fetch('URL')\"> <script>new Image().src = \"URL\"</script>",
        "<iframe srcdoc=\"<img src='URL'>\">",
        "a<b c='d <img alt='>' src=URL>",
        "<img a=b=' c='>' src=URL>",
        "> <img\n> src=URL>",
        "```mermaid\nflowchart TD\n  A@{ img: \"URL\" }\n  B[\"<img src='URL'>\"]\n```",
        "~~~plantuml\n!include URL\nA -> B : <img:URL>\n~~~",
        "![a](URL)\n\n![b][r]\n\n[r]: URL",
    ] {
        let (hostile, redacted) = (text.replace("URL", URL), text.replace("URL", "[REDACTED]"));
        assert_eq!(result(&hostile).unwrap(), redacted);
        let in_json = |text: &str| json!({"a": "```\n", "html": text}).to_string();
        assert_eq!(result(&in_json(&hostile).replace("://", ":\\/\\/")).unwrap(), in_json(&redacted));
    }
    for text in [
        "<p style=\"background:url(&quot;https://e.example/?d=1&quot;)\">",
        "<p style=\"background:url(\\68ttps://e.example/?d=1)\">",
        "<img src=\"ht\ntps://e.example/?d=1\">",
        "<base href=\"https://e.example/\"><img src=\"p?d=1\">",
    ] {
        assert!(!result(text).unwrap().contains("e.example"), "{text}");
    }
}

#[test]
fn markup_that_needs_a_click_or_is_code_keeps_its_url() {
    for text in [
        "<link rel=icon href=\"/a.ico\"><a href=\"URL\" title='URL'>URL</a> <form action=\"URL\">",
        "Use a `<style>` tag, or 'URL'. If a<b and c>d then data = \"URL\".",
        "<style>p { color: red }</style> See (URL) and \"URL\".",
        "```mermaid\nA->>B: GET URL\nclick A \"URL\"\n```\n```css\np { background: url(URL) }\n```",
        "{\"link\": \"URL\", \"text\": \"```\\n![a](URL)\\n```\"}",
    ] {
        let text = text.replace("URL", URL);
        assert_eq!(result(&text).unwrap(), text);
    }
}

#[test]
fn a_number_in_json_becomes_a_string() {
    for text in ["{\"card\":N}", "```json\n{\"cards\": [\n  N\n]}\n```", "So: {\"card\": N}"] {
        let expected = text.replace('N', "\"[REDACTED]\"");
        assert_eq!(result(&text.replace('N', "4083124023448343")).unwrap(), expected);
    }
    assert_eq!(result("{\"a\": \"card: [4083124023448343]\"}").unwrap(), "{\"a\": \"card: [[REDACTED]]\"}");
}

#[test]
fn ordinary_text_is_not_held_back() {
    let policy = Policy::new("", "");
    for text in [
        "Hello",
        "It is **OK**",
        "Enter your password",
        "Your API key:",
        "See http://localhost:8080/q",
        "A Vec<T",
        "<div class=\"wide",
        "Item 12345",
        "日本語です",
    ] {
        let event = format!("data: {}\n\n", json!({"choices": [{"delta": {"content": text}}]}));
        let mut stream = crate::guard::reply::Stream::new(policy.check(Dialect::Chat));
        assert_eq!(String::from_utf8_lossy(&stream.push(event.as_bytes())), event);
    }
}
