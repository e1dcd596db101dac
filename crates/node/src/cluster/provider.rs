//! The `[[provider]]` entries: live providers that an oracle's peers ask over HTTP.

use std::{collections::HashMap, num::NonZeroUsize};

use bucketline_oracle::{
    live::MAX_PROVIDERS,
    provider::{Columns, Format, Pointers, Provider, RateLimit, ReplyRules, UrlTemplate},
};

use super::{
    table::{ConfigError, Table},
    values::{check_name, parse_count, parse_duration},
};

/// Enough to hide the round trips of a few batches, and few enough to look like one client.
const DEFAULT_CONCURRENCY: usize = 4;

/// Takes every `[[provider]]` out of a file.
pub fn take_providers(file: &mut Table) -> Result<Vec<Provider>, ConfigError> {
    let mut providers = Vec::<Provider>::new();
    for entry in file.tables("provider")? {
        let place = entry.place().clone();
        let provider = read(entry)?;
        if providers.iter().any(|other| other.name == provider.name) {
            return Err(place.error(format_args!("two providers are named {:?}", provider.name)));
        }
        if providers.len() == MAX_PROVIDERS {
            return Err(place.error(format_args!("there may be {MAX_PROVIDERS} providers at most")));
        }
        providers.push(provider);
    }
    Ok(providers)
}

fn read(mut entry: Table) -> Result<Provider, ConfigError> {
    let name = entry.require("name")?.parse_with(check_name)?;
    let separator = entry.value::<String>("separator")?.unwrap_or(",".into());
    let url = entry.require("url")?.parse_with(|text| UrlTemplate::new(text, &separator))?;
    let batch = if url.takes_keys() {
        entry.require("batch")?.parse_with(parse_positive)?
    } else {
        entry.value_with("batch", parse_positive)?.unwrap_or(NonZeroUsize::MAX)
    };
    let concurrency = entry.value_with("concurrency", parse_positive)?;
    let mut names = HashMap::new();
    if let Some(table) = entry.take("names") {
        for name in table.table()?.entries() {
            names.insert(name.spelling().to_owned(), name.parse()?);
        }
    }
    let provider = Provider {
        name,
        url,
        names,
        batch: batch.get(),
        concurrency: concurrency.map_or(DEFAULT_CONCURRENCY, NonZeroUsize::get),
        headers: entry.take("headers").map_or(Ok(Vec::new()), |headers| headers.parse_all())?,
        rate: entry.value_with("rate", parse_rate)?,
        reply: read_rules(&mut entry, batch.get())?,
    };
    entry.finish().map(|()| provider)
}

fn read_rules(entry: &mut Table, batch: usize) -> Result<ReplyRules, ConfigError> {
    let is_csv = entry.value_with("format", |name| match name.to_lowercase().as_str() {
        "json" => Ok(false),
        "csv" => Ok(true),
        _ => Err("the format is json or csv"),
    })?;
    let max_age = match entry.get("time") {
        Some(_) => Some(entry.require("max-age")?.parse_with(parse_duration)?),
        None => match entry.take("max-age") {
            Some(age) => {
                return Err(age.error("it needs `time`, which says where a value's time is"));
            }
            None => None,
        },
    };
    let value = entry.require("value")?;
    let format = if is_csv == Some(true) {
        let (key, time) = (entry.require("key")?.parse()?, entry.value("time")?);
        Format::Csv(Columns { key, value: value.parse()?, time })
    } else {
        let (key, time, error) = (entry.value("key")?, entry.value("time")?, entry.value("error")?);
        let pointers = Pointers::new(key, value.parse()?, time, error, batch);
        Format::Json(pointers.map_err(|why| value.place().error(why))?.into())
    };
    let (decimal_mark, rounding) = (entry.value("decimal-mark")?, entry.value("rounding")?);
    Ok(ReplyRules { format, max_age, decimal_mark, rounding: rounding.unwrap_or_default() })
}

fn parse_positive(text: &str) -> Result<NonZeroUsize, String> {
    NonZeroUsize::new(parse_count(text)?).ok_or_else(|| "it must be 1 or more".into())
}

/// `10/s`, `300/min` or `50/10s`.
fn parse_rate(text: &str) -> Result<RateLimit, String> {
    let parse = || {
        let (requests, per) = text.split_once('/')?;
        let per = match per.trim() {
            "s" | "sec" | "second" => "1s",
            "m" | "min" | "minute" => "60s",
            "h" | "hour" => "3600s",
            "d" | "day" => "86400s",
            other => other,
        };
        Some(RateLimit { requests: parse_positive(requests).ok()?, per: parse_duration(per).ok()? })
    };
    parse().ok_or_else(|| {
        format!("{text:?} is no rate of requests; write it like 10/s, 300/min or 50/10s")
    })
}

#[cfg(test)]
mod tests {
    use std::{path::Path, time::Duration};

    use super::*;

    fn providers(text: &str) -> Result<Vec<Provider>, ConfigError> {
        take_providers(&mut Table::parse(text, Path::new("p.toml"))?)
    }

    #[test]
    fn the_first_format_is_still_read() {
        let all = providers(include_str!("../../tests/fixtures/providers-v1.toml")).unwrap();
        let [json, csv] = &all[..] else { panic!("{all:?}") };
        assert_eq!(
            ["EUR_usd", "GBP", "XAU"].map(|key| json.name_of(key)),
            [Some("eur"), Some("GBP"), None]
        );
        assert_eq!(
            json.rate.map(|it| (it.requests.get(), it.per)),
            Some((300, Duration::from_secs(60)))
        );
        assert_eq!((json.batch, json.reply.max_age), (50, Some(Duration::from_secs(30))));
        assert_eq!(csv.url.fill(&["A", "B"]), "http://127.0.0.1/q?s=A&s=B");
        assert!(matches!(&csv.reply.format, Format::Csv(columns) if columns.value == "3"));
    }

    #[test]
    fn an_entry_that_could_misread_is_refused_by_line() {
        for (rest, message) in [
            ("value = '/{key}'", "`batch` is missing"),
            ("batch = 0\nvalue = '/{key}'", "line 4: `batch`: it must be 1 or more"),
            ("batch = 2\nvalue = '/price'", "line 5: `value` needs a {key} or a *"),
            ("batch = 2\nvalue = '/*/price'", "`key` must lead to each name"),
            ("batch = 2\nvalue = 'data.price'", "line 5: `value`: write the path"),
            ("batch = 2\nvalue = '/{key}'\ntime = '/at'", "`max-age` is missing"),
            ("batch = 2\nvalue = '/{key}'\nmax-age = '5s'", "line 6: `max-age`: it needs `time`"),
            ("batch = 2\nvalue = '/{key}'\nrate = 10", "line 6: `rate`"),
            ("batch = 2\nvalue = '/{key}'\nheader = 'A: b'", "did you mean `headers`?"),
        ] {
            let text = format!("[[provider]]\nname = 'a'\nurl = 'http://p/{{keys}}'\n{rest}");
            let error = providers(&text).unwrap_err().to_string();
            assert!(error.contains(message), "{error}");
        }
    }
}
