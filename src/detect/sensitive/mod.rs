//! Values that must not travel: secrets and personal data.

mod personal;
mod secrets;

use std::{ops::Range, sync::LazyLock};

use regex::Regex;

/// One format of sensitive value.
pub struct Recogniser {
    pub id: &'static str,
    pub label: &'static str,
    /// Starts the value's placeholder when it is masked.
    pub tag: &'static str,
    /// `\b` in it is the ASCII word boundary; see `pattern`.
    source: &'static str,
    /// The value within a match, or `None` for a placeholder or a failed checksum.
    pub confirm: fn(&str) -> Option<Range<usize>>,
}

impl Recogniser {
    /// The regex. ASCII boundaries find a key that touches Chinese text, and keep to the fastest engine.
    pub fn pattern(&self) -> String {
        self.source.replace(r"\b", r"(?-u:\b)")
    }
}

/// A kind of sensitive value, and its formats.
pub struct Family {
    pub category: &'static str,
    pub recognisers: &'static [Recogniser],
    regexes: LazyLock<Vec<Regex>>,
}

pub static SECRETS: Family = Family {
    category: "secret",
    recognisers: secrets::ALL,
    regexes: LazyLock::new(|| compile(secrets::ALL)),
};

pub static PERSONAL_DATA: Family = Family {
    category: "personal_data",
    recognisers: personal::ALL,
    regexes: LazyLock::new(|| compile(personal::ALL)),
};

fn compile(recognisers: &[Recogniser]) -> Vec<Regex> {
    recognisers.iter().map(|it| Regex::new(&it.pattern()).expect("built-in patterns are tested")).collect()
}

impl Family {
    /// Every value in `text`, format by format. Values of different formats may overlap.
    pub fn find<'a>(
        &'a self,
        text: &'a str,
    ) -> impl Iterator<Item = (&'static Recogniser, Range<usize>)> + 'a {
        self.recognisers.iter().zip(&*self.regexes).flat_map(move |(recogniser, regex)| {
            regex.find_iter(text).filter_map(move |found| {
                let value = (recogniser.confirm)(found.as_str())?;
                Some((recogniser, found.start() + value.start..found.start() + value.end))
            })
        })
    }

    /// Overwrites each value with stars, byte for byte, so that offsets into the text still hold.
    pub fn star_out(&self, text: &mut String) {
        let values: Vec<_> = self.find(text).map(|(_, range)| range).collect();
        for range in values {
            text.replace_range(range.clone(), &"*".repeat(range.len()));
        }
    }
}

fn whole_if(text: &str, confirmed: bool) -> Option<Range<usize>> {
    confirmed.then_some(0..text.len())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn found<'a>(family: &'a Family, text: &'a str) -> Vec<(&'static str, &'a str)> {
        family.find(text).map(|(recogniser, range)| (recogniser.id, &text[range])).collect()
    }

    /// Made at run time, so that the repository holds nothing that looks like a key.
    fn random(length: usize) -> String {
        let mut random = fastrand::Rng::with_seed(length as u64);
        (0..length - 1).map(|_| random.alphanumeric()).chain(['7']).collect()
    }

    #[test]
    fn each_secret_format_is_found_whole() {
        let pem = format!(
            "-----BEGIN RSA PRIVATE KEY-----\n{}\n{}==\n-----END RSA PRIVATE KEY-----",
            random(64),
            random(20)
        );
        for (id, value) in [
            ("secret-model-key", format!("sk-proj-{}", random(60))),
            ("secret-model-key", format!("sk-ant-api03-{}-{}", random(40), random(50))),
            ("secret-model-key", format!("gsk_{}", random(52))),
            ("secret-cloud-key", format!("AKIA{}", random(16).to_uppercase())),
            ("secret-cloud-key", format!("AIza{}", random(35))),
            ("secret-service-token", format!("ghp_{}", random(36))),
            ("secret-service-token", format!("xoxb-1234567890-{}", random(24))),
            ("secret-service-token", format!("sk_live_{}", random(24))),
            ("secret-jwt", format!("eyJ{}.eyJ{}.{}", random(20), random(30), random(43))),
            ("secret-private-key", pem),
        ] {
            assert_eq!(found(&SECRETS, &format!("密钥是{value}. Done")), [(id, &*value)]);
        }
        let value = random(40);
        assert_eq!(
            found(&SECRETS, &format!("aws_secret_access_key = {value}\n")),
            [("secret-assigned-key", &*value)]
        );
        assert_eq!(found(&SECRETS, "postgres://app:h7Tq!x9z@db/prod"), [("secret-url-password", "h7Tq!x9z")]);
    }

    #[test]
    fn placeholders_and_look_alikes_are_no_secrets() {
        for text in [
            "sk-xxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxx",
            "sk-your-api-key-goes-right-here-1234",
            "sk-learn-compatible-estimators-guide",
            "the task-0123456789abcdefABCDEF0123 failed",
            concat!("AKIA", "IOSFODNN7EXAMPLE"),
            "ghp_000000000000000000000000000000000000",
            "-----BEGIN PRIVATE KEY-----\n...\n-----END PRIVATE KEY-----",
            "postgres://user:password@localhost/db redis://:${REDIS_PASSWORD}@cache amqp://guest:guest@mq",
            "mysql://root:<your-password>@db http://localhost:8080/a@b http://host:80?to=a@b.c",
        ] {
            assert_eq!(found(&SECRETS, text), [], "{text}");
        }
    }

    #[test]
    fn personal_data_needs_its_checksum() {
        let text = "a.b@mail.example, +44 20 7946 0958, (415) 555-0132, 4111 1111 1111 1111, DE89 3704 0044 0532 0130 00 BIC";
        let values: Vec<_> = found(&PERSONAL_DATA, text).into_iter().map(|(_, value)| value).collect();
        let expected = [
            "a.b@mail.example",
            "DE89 3704 0044 0532 0130 00",
            "4111 1111 1111 1111",
            "+44 20 7946 0958",
            "(415) 555-0132",
        ];
        assert_eq!(values[..5], expected);
        let clean =
            "4111 1111 1111 1112, DE89370400440532013001, 2026-01-02 10:30, v1.2.3, 192.168.100.200, +1.5";
        assert_eq!(found(&PERSONAL_DATA, clean), []);
    }
}
