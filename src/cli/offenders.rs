//! `promptgate offenders` and `unlock`. Lock-outs live in the running gateway, so these ask its admin API.

use std::{
    io::{self, Write},
    path::PathBuf,
    process::ExitCode,
    time::Duration,
};

use http::{Method, Request, StatusCode, Uri, header};
use http_body_util::BodyExt;
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::Value;

use super::{events::block_on, serve::reachable};
use crate::{
    admin::Standing,
    audit::{Offender, json_line},
    config::{Config, Listen},
    net::{BoxError, ClientOptions, HttpClient, causes},
    text::preview,
};

const TOKEN_VARIABLE: &str = "PROMPTGATE_ADMIN_TOKEN";
const TIMEOUT: Duration = Duration::from_secs(60);
/// The most that the API gives at once.
const PAGE: usize = 1_000;

#[derive(clap::Args)]
pub struct ListArgs {
    /// A part of the user's id or address
    #[arg(value_name = "USER")]
    user: Option<String>,
    /// Only this app's
    #[arg(long, value_name = "NAME")]
    app: Option<String>,
    /// How far back offences count: a period such as 24h or 7d, a time, or "all"
    #[arg(long, default_value = "all")]
    since: String,
    /// Only the first N
    #[arg(long, short = 'n', value_name = "N", default_value_t = 50)]
    limit: usize,
    /// Write each offender as a line of JSON
    #[arg(long)]
    jsonl: bool,
    #[command(flatten)]
    gateway: GatewayArgs,
}

#[derive(clap::Args)]
pub struct UnlockArgs {
    /// The user's whole id, or the address of a caller who has none
    #[arg(value_name = "USER", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    user: String,
    /// Only in this app [default: in all]
    #[arg(long, value_name = "NAME")]
    app: Option<String>,
    #[command(flatten)]
    gateway: GatewayArgs,
}

#[derive(clap::Args)]
#[command(after_help = "The admin token is read from PROMPTGATE_ADMIN_TOKEN.")]
struct GatewayArgs {
    /// The gateway's admin listener [default: the config's]
    #[arg(long, env = "PROMPTGATE_ADMIN_LISTEN", value_name = "ADDR")]
    admin_listen: Option<Listen>,
    /// Its URL instead, such as https://gateway.internal:8485
    #[arg(long, value_name = "URL")]
    admin_url: Option<String>,
    /// A certificate to trust besides the system's [default: the config's admin certificate]
    #[arg(long, value_name = "FILE")]
    ca_file: Option<PathBuf>,
}

pub fn list(args: ListArgs, config: &Config) -> Result<ExitCode, BoxError> {
    block_on(async {
        let filter =
            [("user_contains", &args.user), ("app", &args.app), ("since", &Some(args.since.clone()))];
        let (standings, total) = args.gateway.connect(config)?.offenders(&filter, args.limit).await?;
        let mut out = io::stdout().lock();
        if args.jsonl {
            return Ok(standings.iter().try_for_each(|standing| json_line(&mut out, standing))?);
        }
        writeln!(
            out,
            "{:>7}  {:20}  {:10}  {:12}  {:16}  USER",
            "BLOCKED", "LATEST", "LOCKED OUT", "APP", "KEY"
        )?;
        for Standing { offender, locked_seconds } in &standings {
            let Offender { app, key_id, user, address, offences, last_time } = offender;
            let latest = last_time.map_or("-".into(), |time| format!("{time:.0}"));
            let left = locked_seconds.map_or("no".into(), |seconds| format!("for {seconds} s"));
            let [app, key_id, user] =
                [app, key_id, user.as_ref().unwrap_or(address)].map(|it| preview(it, 300));
            writeln!(out, "{offences:>7}  {latest:20}  {left:10}  {app:12}  {key_id:16}  {user}")?;
        }
        if total > standings.len() {
            eprintln!("These are the first of {total}; --limit shows more.");
        }
        Ok(())
    })
}

pub fn unlock(args: UnlockArgs, config: &Config) -> Result<ExitCode, BoxError> {
    block_on(async {
        let (api, user) = (args.gateway.connect(config)?, preview(&args.user, 300));
        let filter = [("user", &Some(args.user.clone())), ("app", &args.app)];
        let (standings, _) = api.offenders(&filter, usize::MAX).await?;
        if standings.is_empty() {
            return Err(format!("`{user}` is not an offender; `promptgate offenders` lists them").into());
        }
        let mut lifted = 0;
        for Standing { offender, .. } in &standings {
            let answer: Value = api.call(Method::POST, "unlock", serde_json::to_string(offender)?).await?;
            lifted += usize::from(answer["was_locked"] == true);
        }
        Ok(writeln!(io::stdout(), "Lock-outs lifted: {lifted}. The strikes of {user} are forgotten.")?)
    })
}

impl GatewayArgs {
    fn connect(&self, config: &Config) -> Result<AdminApi, BoxError> {
        let token = std::env::var(TOKEN_VARIABLE).ok().filter(|token| !token.trim().is_empty());
        let token = token.ok_or_else(|| {
            format!(
                "set {TOKEN_VARIABLE} to the gateway's admin token; a generated one ends its dashboard link"
            )
        })?;
        let admin = &config.root.admin;
        let url = self.admin_url.clone().unwrap_or_else(|| {
            let scheme = if admin.tls.is_some() { "https" } else { "http" };
            format!("{scheme}://{}", reachable(self.admin_listen.unwrap_or(admin.listen).0))
        });
        let uri: Uri = url.parse().map_err(|cause| format!("bad --admin-url: {cause}"))?;
        let ca_file = self.ca_file.as_deref().or(admin.tls.as_ref().map(|tls| &*tls.cert));
        let http = ClientOptions { ca_file, ..ClientOptions::new(&uri) }.build()?;
        Ok(AdminApi { http, url: url.trim_end_matches('/').into(), token })
    }
}

struct AdminApi {
    http: HttpClient,
    url: String,
    token: String,
}

impl AdminApi {
    /// Up to `limit` offenders, and how many there are.
    async fn offenders(
        &self,
        filter: &[(&str, &Option<String>)],
        limit: usize,
    ) -> Result<(Vec<Standing>, usize), BoxError> {
        #[derive(Deserialize)]
        struct Page {
            offenders: Vec<Standing>,
            total: usize,
        }

        let given = filter.iter().filter_map(|(name, value)| Some((name, value.as_ref()?)));
        let query = form_urlencoded::Serializer::new(String::new()).extend_pairs(given).finish();
        let mut all = Vec::new();
        loop {
            let route =
                format!("offenders?{query}&offset={}&limit={}", all.len(), PAGE.min(limit - all.len()));
            let Page { offenders, total } = self.call(Method::GET, &route, String::new()).await?;
            let is_last = offenders.is_empty() || all.len() + offenders.len() >= total.min(limit);
            all.extend(offenders);
            if is_last {
                return Ok((all, total));
            }
        }
    }

    async fn call<T: DeserializeOwned>(
        &self,
        method: Method,
        route: &str,
        body: String,
    ) -> Result<T, BoxError> {
        let url = &self.url;
        let request = Request::builder().method(method).uri(format!("{url}/admin/api/{route}"));
        let request = request.header(header::AUTHORIZATION, format!("Bearer {}", self.token.trim()));
        let exchange = async {
            let (head, body) = self.http.request(request.body(body.into())?).await?.into_parts();
            Ok::<_, BoxError>((head.status, body.collect().await?.to_bytes()))
        };
        let (status, body) = (tokio::time::timeout(TIMEOUT, exchange).await)
            .map_err(|_| format!("{url} gave no answer in {} s", TIMEOUT.as_secs()))?
            .map_err(|cause| format!("no gateway answers at {url}: {}", causes(&*cause)))?;
        match status {
            StatusCode::OK => Ok(serde_json::from_slice(&body)?),
            StatusCode::UNAUTHORIZED => {
                Err(format!("{url} does not accept the token in {TOKEN_VARIABLE}").into())
            }
            _ => {
                let answer: Value = serde_json::from_slice(&body).unwrap_or_default();
                let message = preview(answer["error"]["message"].as_str().unwrap_or_default(), 500);
                Err(format!("{url} answered {status}: {message}").into())
            }
        }
    }
}
