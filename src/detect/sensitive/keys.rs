//! Keys and tokens that are known by their format.

use std::ops::Range;

use super::{
    format::Recogniser,
    pattern_set::{Candidate, Confirm},
    samples::{is_placeholder, is_random},
};

const MODEL_KEY: (&str, &str) = ("secret-model-key", "model provider's API key");
const CLOUD_KEY: (&str, &str) = ("secret-cloud-key", "cloud credential");
const SERVICE_TOKEN: (&str, &str) = ("secret-service-token", "service token");

pub(super) const fn secret(
    (id, label): (&'static str, &'static str),
    confirm: Confirm,
    lead: &'static str,
    value: &'static str,
) -> Recogniser {
    Recogniser { id, label, tag: "SECRET", lead, value, confirm }
}

/// Most keys are a vendor's prefix and then random letters and digits, sometimes in several dotted parts. Their
/// lengths change too often to be relied on, so it is the randomness that tells a key from a name.
macro_rules! prefixed {
    ($prefixes:literal) => {
        concat!(r"(?x)\b(?:", $prefixes, r")[A-Za-z0-9_-]{20,}(?:\.(?:[0-9a-z]{2}\.)?[A-Za-z0-9_-]{8,})*")
    };
}

pub(super) const ALL: &[Recogniser] = &[
    secret(
        MODEL_KEY,
        random_token,
        "",
        prefixed!(
            r"
            sk[-_]                          # OpenAI, Anthropic, OpenRouter, DeepSeek; ElevenLabs
          | AQ\. | gsk_ | xai- | pplx-      # Gemini, Groq, xAI, Perplexity
          | hf_ | r8_ | nvapi-              # Hugging Face, Replicate, NVIDIA
          | csk- | fw_ | tgp_v1_ | esecret_ # Cerebras, Fireworks, Together, Anyscale
          | rpa_ | e2b_ | key_              # RunPod, E2B, Cursor and Runway
          | pcsk_ | pa- | jina_ | llx-      # Pinecone, Voyage, Jina, LlamaCloud
          | lsv2_ | ls__ | wandb_v1_        # LangSmith, Weights & Biases
          | tvly- | fc-                     # Tavily, Firecrawl
        "
        ),
    ),
    secret(
        CLOUD_KEY,
        random_token,
        "",
        prefixed!(
            r"
            AIza | GOCSPX- | ya29\.(?:[a-z]\.)? | 1//0    # Google
          | do[por]_v1_ | dapi | dose | LTAI | AKID       # DigitalOcean, Databricks, Alibaba, Tencent
          | hv[sbr]\. | dp\.(?:st|pt|sa|ct)\.(?:[a-z_]+\.)? # Vault, Doppler
          | cf(?:k|ut|at)_ | vc[piark]_ | vercel_blob_rw_ # Cloudflare, Vercel
          | nf[pcoub]_ | HRKU- | rnd_ | fo1_ | tskey-     # Netlify, Heroku, Render, Fly, Tailscale
          | sbp_ | sb_secret_ | pscale_(?:tkn|pw|oauth)_  # Supabase, PlanetScale
          | napi_ | mdb_sa_sk_ | xau_ | CCDB1_ | AstraCS:(?:[A-Za-z]+:)? # Neon, Atlas, Xata, Cockroach, Astra
          | pul- | AGE-SECRET-KEY-                        # Pulumi, age
        "
        ),
    ),
    secret(
        CLOUD_KEY,
        random_token,
        "",
        r"(?x)\b(?:
            (?:npg|AVNS)_[A-Za-z0-9_-]{12,}                 # Neon's and Aiven's database passwords
          | (?: ABSK | bedrock-api-key- | IQoJb3Jp | FwoGZXIv # Bedrock; AWS session tokens
              | fm[12][ar]?_ | cflt | sntrys_ | glc_ | ops_eyJ # Fly, Confluent, Sentry, Grafana, 1Password
            )[A-Za-z0-9+/_-]{40,}=*
        )",
    ),
    secret(CLOUD_KEY, aws_key_id, "", r"\b(?:AKIA|ASIA|ABIA|ACCA)[A-Z0-9]{16}"),
    // Azure's keys are marked in the middle, so any word could begin one. To spare ordinary words the hold-back,
    // the match starts at the first capital after a small letter or digit. About 3 of 52 random characters stay.
    secret(CLOUD_KEY, marked_key, "[a-z0-9]", "[A-Z][A-Za-z0-9]*JQQJ9[9DH][A-Za-z0-9]+=*"),
    // Entra's client secrets and Terraform's tokens are marked after a short id.
    secret(CLOUD_KEY, random_token, r"[0-9]Q~|\.atlasv1\.", "[A-Za-z0-9_~.-]{30,}[A-Za-z0-9_~-]"),
    secret(
        SERVICE_TOKEN,
        random_token,
        "",
        prefixed!(
            r"
            gh[pousr]_ | github_pat_ | gl(?:pat|rtr?|dt|ptt|cbt|ft|oas|soat|imt|agent|ffct|wt)- | GR1348941
          | xox[abceprs]- | xoxe\.xox[bp]- | xapp-          # Slack
          | [sr]k_(?:live|test|prod)_ | whsec_ | sq0(?:atp|csp)- | EAAA | shp(?:at|ca|pa|ss)_ # Stripe, Square, Shopify
          | npm_ | pypi-Ag | rubygems_ | dckr_(?:pat|oat)_ | AKCp | cmVmdGtu # npm, PyPI, RubyGems, Docker, JFrog
          | CCIPAT_ | bkua_ | sq[apu]_ | PMAK- | sgp_       # CircleCI, Buildkite, Sonar, Postman, Sourcegraph
          | lin_(?:api|oauth)_ | ntn_ | secret_ | fig[du]_  # Linear, Notion, Figma
          | pat-(?:na|eu)[0-9]- | sl\.(?:u\.)? | CFPAT-     # HubSpot, Dropbox, Contentful
          | glsa_ | sntryu_ | NRAK- | phx_ | dt0c01\.       # Grafana, Sentry, New Relic, PostHog, Dynatrace
          | SG\. | re_ | xkeysib-                           # SendGrid, Resend, Brevo
        "
        ),
    ),
    secret(
        SERVICE_TOKEN,
        random_token,
        "",
        r"(?x)\b(?:
            hooks\.slack\.com/(?:services|workflows|triggers)/[A-Za-z0-9/]{30,}
          | (?:ATATT|ATCTT|ATBB)[A-Za-z0-9_=-]{28,}         # Atlassian
          | SK[a-f0-9]{32}\b | key-[a-z0-9]{32}\b           # Twilio, Mailgun
          | pat[A-Za-z0-9]{14}\.[a-f0-9]{64}                # Airtable
          | [MNO][TDjz][A-Za-z0-9]{22,24}\.[A-Za-z0-9_-]{6}\.[A-Za-z0-9_-]{27,} # Discord
        )",
    ),
    // Telegram's bots and Discord's webhooks.
    secret(SERVICE_TOKEN, random_token, "[0-9]{8}:", "AA[A-Za-z0-9_-]{30,}"),
    secret(SERVICE_TOKEN, random_token, r"\.com/api/webhooks/[0-9]+/", "[A-Za-z0-9_-]{30,}"),
    secret(
        ("secret-jwt", "JSON web token"),
        |found| found.whole_if(!is_placeholder(found.value)),
        "",
        r"\beyJ[A-Za-z0-9_-]{8,}\.eyJ[A-Za-z0-9_-]{5,}\.[A-Za-z0-9_-]{10,}",
    ),
    // The end line is optional, so that a key that was cut short is still found.
    secret(
        ("secret-private-key", "private key"),
        key_block,
        "",
        concat!(
            r"-----BEGIN [A-Z ]{0,20}PRIVATE KEY(?: BLOCK)?-----",
            r"(?:[A-Za-z0-9+/=:,> \t\r\n\\]|[-.][A-Za-z0-9])*",
            r"(?:-----END [A-Z ]{0,20}PRIVATE KEY(?: BLOCK)?-----)?",
        ),
    ),
];

fn random_token(found: &Candidate) -> Vec<Range<usize>> {
    // A short prefix turns up by chance inside base64 data.
    let is_in_blob = {
        let run = found
            .before
            .bytes()
            .rev()
            .take_while(|byte| byte.is_ascii_alphanumeric() || b"+/".contains(byte));
        found.lead.is_empty() && run.count() >= 48 && !found.value.contains(['-', '_'])
    };
    found.whole_if(!is_in_blob && !is_placeholder(found.value) && is_random(found.value))
}

fn aws_key_id(found: &Candidate) -> Vec<Range<usize>> {
    found.whole_if(!is_placeholder(found.value) && !found.next.is_some_and(|c| c.is_ascii_alphanumeric()))
}

fn marked_key(found: &Candidate) -> Vec<Range<usize>> {
    found.whole_if((40..=100).contains(&found.value.len()) && !is_placeholder(found.value))
}

fn key_block(found: &Candidate) -> Vec<Range<usize>> {
    let mut runs = found.value.split(|c: char| !c.is_ascii_alphanumeric() && !matches!(c, '+' | '/'));
    found.whole_if(runs.any(|run| run.len() >= 24 && !is_placeholder(run)))
}
