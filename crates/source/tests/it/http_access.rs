//! The HTTP client's way to an object: URLs, credentials, redirects, certificates and proxies.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};

use bucketline_source::{ErrorKind, Header, Source, SourceOptions, SourceUrl};

use crate::logs;
use crate::origin::{Origin, Request, Response, certificate, source};
use crate::support::*;

fn good(request: &Request) -> Response {
    Response::range(&noise(1000, 1), request.range())
}

async fn fetch_all(source: &Source) -> Result<(), bucketline_source::SourceError> {
    let data = noise(1000, 1);
    fetch(&mut soon(source.open(None)).await?, &data, &[all(&data)]).await
}

#[tokio::test]
async fn a_url_presigned_for_get_is_sent_untouched() {
    const TARGET: &str = "/bucket/a%20b%2Bc?X-Amz-Credential=A%2FB&X-Amz-Signature=x%2By%3D";
    let origin = Origin::new(|request| match (&*request.method, &*request.target) {
        ("GET", TARGET) => good(request),
        _ => Response::status(403),
    });
    fetch_all(&source(&origin.url(TARGET), |_| {})).await.unwrap();
    assert_eq!(origin.ranges(), [0..1, 0..1000]);
}

#[tokio::test]
async fn a_name_stays_under_the_base_url() {
    let origin = Origin::new(|_| Response::status(404));
    for base in ["/base?token=t", "/base/?token=t"] {
        let result = source(&origin.url(base), |_| {}).open(Some(&name("%2e%2e/a b+é?#;"))).await;
        fails(result, ErrorKind::NotFound, "404 Not Found for \"%2e%2e/a b+é?#;\"");
    }
    let targets: Vec<_> = origin.log().into_iter().map(|request| request.target).collect();
    assert_eq!(targets, ["/base/%252e%252e/a%20b%2B%C3%A9%3F%23%3B?token=t"; 2]);
}

#[tokio::test]
async fn an_expired_redirect_is_resolved_again_and_no_secret_is_told() {
    logs::capture();
    let epoch = Arc::new(AtomicUsize::new(0));
    let (now, also_now) = (epoch.clone(), epoch.clone());
    let store = Origin::new(move |request| match now.load(SeqCst) {
        now @ ..2 if request.target.ends_with(&format!("={now}")) => good(request),
        _ => Response::status(403),
    });
    let signed = store.url("/SECRET?SECRET=");
    let front =
        Origin::new(move |_| Response::redirect(format!("{signed}{}", also_now.load(SeqCst))));

    let url = format!("http://me:SECRET@{}/object?key=SECRET", front.address);
    let source = source(&url, |it| it.headers.push("X-Key: SECRET".parse().unwrap()));
    let (data, mut reader) = (noise(1000, 1), source.open(None).await.unwrap());
    fetch(&mut reader, &data, &[all(&data)]).await.unwrap();
    assert_eq!(front.log().len(), 1, "the redirect is remembered");
    epoch.store(1, SeqCst);
    fetch(&mut reader, &data, &[all(&data)]).await.unwrap();
    assert_eq!((front.log().len(), store.log().len(), reader.usage().requests), (2, 4, 6));

    epoch.store(2, SeqCst);
    let error = fails(probe(&mut reader, &data, &[1]).await, ErrorKind::Denied, "403");
    let told = format!("{error} {source} {source:?} {reader:?} {}", logs::text());
    assert!(told.contains("/object") && !told.contains("SECRET"), "{told}");
}

#[tokio::test]
async fn any_sign_of_expiry_leads_back_to_the_first_url() {
    let expiries: [fn() -> Response; 3] = [
        || Response::status(618),
        || Response::redirect("/login"),
        || Response::new(200, "Log in".into()),
    ];
    for expired in expiries {
        let origin = Origin::new(move |request| match (&*request.target, request.index) {
            ("/first", index) => Response::redirect(format!("/signed-{index}")),
            ("/signed-0", 2..) => expired(),
            ("/login", _) => Response::new(200, "Log in".into()),
            _ => good(request),
        });
        fetch_all(&source(&origin.url("/first"), |_| {})).await.unwrap();
    }
}

#[tokio::test]
async fn credentials_stay_behind_on_every_hop_after_another_host() {
    let away_url = Arc::new(OnceLock::<String>::new());
    let away_later = away_url.clone();
    let home = Origin::new(move |request| match &*request.target {
        "/start" => Response::redirect(format!("http://{}/moved", request.header("host").unwrap())),
        "/moved" => Response::redirect(away_later.get().unwrap()),
        _ => good(request),
    });
    let back = home.url("/back");
    let away = Origin::new(move |request| match &*request.target {
        "/first" => Response::redirect("second"),
        _ => Response::redirect(&back),
    });
    away_url.set(away.url("/first")).unwrap();

    let url = format!("http://me:pass@{}/start", home.address);
    fetch_all(&source(&url, |it| it.headers.push("X-Key: k".parse().unwrap()))).await.unwrap();
    let carried = |origin: &Origin| -> Vec<_> {
        let both = |it: &Request| ["authorization", "x-key"].map(|name| it.header(name).is_some());
        origin.log().iter().map(both).collect()
    };
    assert_eq!(carried(&home), [[true; 2], [true; 2], [false; 2], [false; 2]]);
    assert_eq!(carried(&away), [[false; 2]; 2]);
    assert!(away.log().iter().all(|request| request.header("referer").is_none()));
}

#[tokio::test]
async fn redirects_that_lead_nowhere_good_are_errors() {
    let circle = Origin::new(|_| Response::redirect("/object"));
    fails(circle.open().await, ErrorKind::Protocol, "more than 10 times");
    fails(Origin::new(|_| Response::status(302)).open().await, ErrorKind::Protocol, "where to go");
    let other = Origin::new(|_| Response::redirect("data:,text"));
    fails(other.open().await, ErrorKind::Protocol, "other than an http");

    let plain = Origin::new(good);
    let url = plain.url("/");
    let secure = Origin::secure("signed", move |_| Response::redirect(&url));
    let result = secure.open_with(|it| it.ca_file = Some(certificate("authority"))).await;
    fails(result, ErrorKind::Protocol, "from https to plain http");
    assert!(plain.log().is_empty());
}

#[tokio::test]
async fn https_needs_a_current_certificate_for_the_host_from_someone_trusted() {
    let attempt = async |served, trusted: Option<&str>| {
        let origin = Origin::secure(served, good);
        fetch_all(&source(&origin.url("/"), |it| it.ca_file = trusted.map(certificate))).await
    };
    attempt("signed", Some("authority")).await.unwrap();
    attempt("self-signed", Some("self-signed")).await.unwrap();
    for (served, trusted) in [
        ("signed", None),
        ("signed", Some("self-signed")),
        ("self-signed", Some("authority")),
        ("expired", Some("expired")),
        ("misnamed", Some("misnamed")),
    ] {
        fails(attempt(served, trusted).await, ErrorKind::Denied, "certificate");
    }
}

#[tokio::test]
async fn a_ca_file_is_read_as_people_save_it_or_refused_by_name() {
    let (origin, dir) = (Origin::secure("signed", good), tempfile::tempdir().unwrap());
    let (path, url) = (dir.path().join("ca.crt"), origin.url("/").parse().unwrap());
    let make = || Source::http(&url, &options(|it| it.ca_file = Some(path.clone())));
    fails(make(), ErrorKind::Settings, "ca.crt");
    for text in ["", "hello", "-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----\n"] {
        std::fs::write(&path, text).unwrap();
        fails(make(), ErrorKind::Settings, "holds no certificate");
    }
    let pem = std::fs::read_to_string(certificate("authority")).unwrap();
    for text in [format!("\u{feff}{pem}"), pem.replace('\n', "\r\n"), format!("Ours\n\n{pem}\n")] {
        std::fs::write(&path, text).unwrap();
        fetch_all(&make().unwrap()).await.unwrap();
    }
}

#[tokio::test]
async fn a_query_is_sent_as_given_by_the_user_and_by_a_redirect() {
    const QUERY: &str = "?name=it's&f=UTF-8''a%2fb&x={1}|[2]^`~*&sig=a+b/c==";
    let origin = Origin::new(|request| match request.target.split_at(2) {
        ("/a", QUERY) => Response::redirect(format!("/b é{QUERY}#part")),
        ("/b", rest) if rest.strip_prefix("%20%C3%A9") == Some(QUERY) => good(request),
        _ => Response::status(403),
    });
    let url: SourceUrl = origin.url(&format!("/a{QUERY}")).parse().unwrap();
    assert!(url.expose().ends_with(QUERY));
    fetch_all(&source(url.expose(), |_| {})).await.unwrap();
    let named = source(&origin.url(&format!("/{QUERY}")), |_| {});
    soon(named.open(Some(&name("a")))).await.unwrap();
}

#[tokio::test]
async fn a_redirect_may_set_a_cookie_which_keeps_to_its_host() {
    let away = Origin::new(good);
    let elsewhere = format!("http://localhost:{}/file", away.address.port());
    let home = Origin::new(move |request| match (&*request.target, request.header("cookie")) {
        ("/start", Some("mine=1")) => {
            Response::redirect("/files/a").with("set-cookie", "pass=x; Path=/; HttpOnly")
        }
        ("/files/a", Some("pass=x; mine=1")) => {
            Response::redirect(&elsewhere).with("set-cookie", "planted=1; Domain=localhost; Path=/")
        }
        _ => Response::status(403),
    });
    let mine = |it: &mut SourceOptions| it.headers.push("Cookie: mine=1".parse().unwrap());
    fetch_all(&source(&home.url("/start"), mine)).await.unwrap();
    assert!(away.log().iter().all(|request| request.header("cookie").is_none()));
}

#[tokio::test]
async fn a_refusal_gives_the_origins_own_reason_in_place_of_a_guess() {
    for (status, code, kind) in [
        (301, "PermanentRedirect", ErrorKind::Protocol),
        (400, "ExpiredToken", ErrorKind::Protocol),
        (403, "InvalidObjectState", ErrorKind::Denied),
        (404, "NoSuchBucket", ErrorKind::NotFound),
    ] {
        let body = format!("<Error><Code>{code}</Code><Message>Not SECRET</Message></Error>");
        let origin = Origin::new(move |_| Response::new(status, body.clone().into()));
        let opened = soon(source(&origin.url("/a?sig=SECRET"), |_| {}).open(None)).await;
        let message = fails(opened, kind, &status.to_string());
        assert!(message.ends_with(&format!("({code}: Not …)")), "{message}");
        assert_eq!(origin.log().len(), 1);
    }
}

#[tokio::test]
async fn a_single_get_is_bounded_and_tells_its_status_and_wait() {
    let origin = Origin::new(|request| match &*request.target {
        "/moved" => Response::redirect("/ten"),
        "/ten" => Response::new(200, noise(10, 1)).chunked(),
        _ => Response::status(429).with("retry-after", 40),
    });
    let client = source(&origin.url("/"), |_| {});
    let get = async |path, limit| client.get_once(&origin.url(path).parse().unwrap(), limit).await;
    assert_eq!(get("/moved", 10).await.unwrap().body, noise(10, 1));
    fails(get("/ten", 9).await.map_err(|it| it.error), ErrorKind::Protocol, "limit of 9 bytes");
    let busy = get("/busy", 10).await.unwrap_err();
    assert_eq!((busy.status, busy.wait.map(|it| it.as_secs())), (Some(429), Some(40)));
    assert_eq!((origin.log().len(), client.usage().requests), (4, 4));
}

#[test]
fn bad_urls_and_headers_are_refused_without_being_repeated() {
    for url in ["", "SECRET", "ftp://SECRET@host/", "s3://bucket/SECRET", "http://a:SECRET/@b"] {
        let error = url.parse::<SourceUrl>().unwrap_err().to_string();
        assert!(error.starts_with("bad source URL") && !error.contains("SECRET"), "{error}");
    }
    for header in ["SECRET", "A SECRET: b", ": SECRET", "A: SECRET\r\nB: c", "range: SECRET"] {
        let error = header.parse::<Header>().unwrap_err().to_string();
        assert!(error.starts_with("bad header") && !error.contains("SECRET"), "{error}");
    }
    let url: SourceUrl = " HTTPS://a:SECRET@Host:8443/p;SECRET?SECRET#SECRET\n".parse().unwrap();
    assert_eq!(format!("{url} {url:?}"), "https://host:8443/p https://host:8443/p");
    assert_eq!(url.expose().parse(), Ok(url));

    let header: Header = " X-Key :  a: SECRET ".parse().unwrap();
    assert_eq!(header.expose(), "x-key: a: SECRET");
    let mut options = SourceOptions::default();
    options.headers.push(header);
    assert!(!format!("{options:?}").contains("SECRET"));
}
