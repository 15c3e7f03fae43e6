use super::*;

#[test]
fn the_shipped_file_spells_out_the_defaults() {
    assert_eq!(Config::parse(include_str!("../../gateway.toml")).unwrap().root, Settings::default());
    assert_eq!(Config::parse("").unwrap().root, Settings::default());
}

#[test]
fn a_mistake_is_named_with_its_line_and_near_miss() {
    for (toml, expected) in [
        ("\n[server]\nlisen = 'x'", "config:3: unknown key `lisen`; did you mean `listen`?"),
        ("[hardn]", "config:1: unknown key `hardn`; did you mean `harden`?"),
        ("\nmode = 'moniter'", "config:2: unknown value `moniter`; did you mean `monitor`?"),
        ("[[rules]]\nid = 'a'\npattern = '(a'", "config:3: bad regex: unclosed group"),
        ("[[rules]]\nid = 'a'\npattern = 'a*'", "config:3: bad regex: it matches empty text"),
        ("[strikes]\nwindow = '10 parsecs'", "config:2: bad duration `10 parsecs`"),
        ("[upstream]\nurl = 'api.example/v1'", "config:2: bad URL"),
        ("[upstream]\ntimeout = '0s'", "config:2: `timeout` must be more than 0"),
        ("[detect]\nblock_at = 70", "config:2: 70 is not between 0 and 1"),
        ("version = 2", "config:1: this promptgate reads config version 1, not 2"),
        (
            "[apps.a]\n[apps.a.reply]\nsecrts = 'off'",
            "config:3: unknown key `secrts`; did you mean `secrets`?",
        ),
        ("[apps.a]\nserver.max_body = 1", "config:2: `server` is for the whole gateway"),
        ("[apps.v1]", "config:1: `v1` cannot name an app"),
    ] {
        let error = Config::parse(toml).unwrap_err().to_string();
        assert!(error.starts_with(expected), "{error}");
    }
}

#[test]
fn an_app_is_laid_over_the_root() {
    let config = Config::parse(
        "mode = 'Monitor'
         reply = { secrets = 'block', image_hosts = ['a'] }
         rules = [{ id = 'one', keywords = ['x'] }]
         [apps.Shop]
         reply.image_hosts = ['b']
         rules = [{ id = 'two', keywords = ['y'] }]",
    )
    .unwrap();
    let shop = &config.apps["shop"];
    assert_eq!(
        (shop.mode, shop.reply.secrets, &shop.reply.image_hosts[..]),
        (Mode::Monitor, Action::Block, &["b".to_owned()][..])
    );
    assert_eq!(shop.rules.iter().map(|rule| &rule.id).collect::<Vec<_>>(), ["one", "two"]);
    assert_eq!(config.root.rules.len(), 1);
}
