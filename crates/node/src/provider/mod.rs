//! Asks a live provider for a batch of keys, with this machine's API key and within its rate limit.
//!
//! Every message that leaves this module has passed through [`Secrets::redact`].

mod pace;

use std::{
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, SystemTime},
};

use bucketline_oracle::{
    Precision,
    provider::{NoValue, Provider, Quote, Secrets, UrlTemplate},
};
use bucketline_source::{Header, Source, SourceOptions, SourceUrl};
use bytes::Bytes;
use tokio::time::{Instant, sleep};

use self::pace::Pace;
use crate::blocking;

/// Some thousands of keys with a kilobyte about each.
const MAX_REPLY_BYTES: u64 = 8 << 20;
/// Other peers take over what fails here, so there is no point in insisting.
const MAX_TRIES: u32 = 3;
const FIRST_PAUSE: Duration = Duration::from_millis(250);
/// After a 429 that states no wait. Most limits count requests by the second.
const UNSTATED_WAIT: Duration = Duration::from_secs(1);

/// What has been asked of a provider, retries included.
#[derive(Debug, Default)]
pub struct Spending {
    /// Keys in all requests.
    pub keys: AtomicU64,
    /// Requests.
    pub requests: AtomicU64,
}

/// A peer's client of each provider, or why it has none. They are made for its first round.
#[derive(Debug, Default)]
pub(crate) struct ProviderClients(OnceLock<Vec<Result<Arc<ProviderClient>, String>>>);

impl ProviderClients {
    pub(crate) fn get(
        &self,
        providers: &[Provider],
        options: &SourceOptions,
    ) -> &[Result<Arc<ProviderClient>, String>] {
        let make = |provider| ProviderClient::new(provider, options).map(Arc::new);
        self.0.get_or_init(|| providers.iter().map(make).collect())
    }
}

/// One machine's client of one provider. It outlives a round, and so do its rate limit and any wait
/// that the provider has asked for.
#[derive(Debug)]
pub struct ProviderClient {
    provider: Provider,
    url: UrlTemplate,
    source: Source,
    secrets: Secrets,
    pace: Pace,
}

impl ProviderClient {
    /// Fills in the provider's variables from the environment. Of `options`, only the timeout, the CA file
    /// and the proxy apply: headers that are meant for another source must not reach a provider.
    pub fn new(provider: &Provider, options: &SourceOptions) -> Result<Self, String> {
        let lookup = |name: &str| std::env::var(name).ok();
        let mut secrets = Secrets::default();
        let url = provider.url.expanded(|text| secrets.expand(text, true, lookup))?;
        let mut own = SourceOptions::default();
        (own.timeout, own.use_proxy_variables) = (options.timeout, options.use_proxy_variables);
        own.ca_file.clone_from(&options.ca_file);
        for header in &provider.headers {
            let header = secrets.expand(header, false, lookup)?.parse::<Header>();
            own.headers.push(header.map_err(|error| secrets.redact(&error.to_string()))?);
        }
        // The source names its URL in logs, and a path may hold an API key.
        let origin = parse_url(url.origin()).map_err(|error| secrets.redact(&error))?;
        let source =
            Source::http(&origin, &own).map_err(|error| secrets.redact(&error.to_string()))?;
        Ok(Self {
            provider: provider.clone(),
            url,
            source,
            secrets,
            pace: Pace::new(provider.rate),
        })
    }

    /// A quote for each of `keys` or why there is none, or else why the request failed. It fails at
    /// once if the provider may not be asked before `deadline`.
    pub async fn ask(
        &self,
        keys: &[&str],
        precision: Precision,
        deadline: Instant,
        spending: &Spending,
    ) -> Result<Vec<Result<Quote, String>>, String> {
        let names: Vec<_> = keys.iter().filter_map(|key| self.provider.name_of(key)).collect();
        let mut answers = Vec::new().into_iter();
        if !names.is_empty() {
            let body = self.get(&names, deadline, spending).await;
            let body = body.map_err(|why| self.secrets.redact(&why))?;
            let (rules, now) = (self.provider.reply.clone(), SystemTime::now());
            let names: Vec<_> = names.into_iter().map(String::from).collect();
            let read = blocking(move || {
                rules.read(&body, &Vec::from_iter(names.iter().map(String::as_str)), precision, now)
            });
            answers = read.await.map_err(|why| self.secrets.redact(&why))?.into_iter();
        }
        let answer = |key: &&str| {
            let answer = self.provider.name_of(key).and_then(|_| answers.next());
            answer
                .unwrap_or(Err(NoValue::NotOffered))
                .map_err(|why| self.secrets.redact(&why.to_string()))
        };
        Ok(keys.iter().map(answer).collect())
    }

    async fn get(
        &self,
        names: &[&str],
        deadline: Instant,
        spending: &Spending,
    ) -> Result<Bytes, String> {
        let url = parse_url(&self.url.fill(names))?;
        let mut tries = 0;
        loop {
            let turn = self.pace.turn(deadline).await?;
            spending.keys.fetch_add(names.len() as u64, Relaxed);
            spending.requests.fetch_add(1, Relaxed);
            let failed = match self.source.get_once(&url, MAX_REPLY_BYTES).await {
                Ok(document) => return Ok(document.body),
                Err(failed) => failed,
            };
            drop(turn);
            if let Some(wait) =
                failed.wait.or((failed.status == Some(429)).then_some(UNSTATED_WAIT))
            {
                self.pace.hold(wait);
            }
            tries += 1;
            if tries == MAX_TRIES || !matches!(failed.status, None | Some(408 | 429 | 500..)) {
                return Err(failed.error.to_string());
            }
            sleep(FIRST_PAUSE * tries).await;
        }
    }
}

fn parse_url(text: &str) -> Result<SourceUrl, String> {
    text.parse::<SourceUrl>().map_err(|error| error.to_string())
}
