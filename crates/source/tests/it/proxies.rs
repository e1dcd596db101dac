//! The HTTP client behind proxies.
//!
//! Variables cannot safely be set in a running process, so each fetch is made by a child that runs
//! the first test here with them.

use std::net::SocketAddr;

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader, copy_bidirectional};
use tokio::net::{TcpListener, TcpStream};

use crate::origin::{Origin, Request, Response, certificate, source};
use crate::support::*;

fn good(request: &Request) -> Response {
    Response::range(&noise(1000, 1), request.range())
}

/// Fetches `url` with `variables` set, and gives the error if there is one.
async fn fetch_with(url: &str, variables: &[(&str, &str)]) -> Result<(), String> {
    let child = tokio::process::Command::new(std::env::current_exe().unwrap())
        .args(["--exact", "proxies::plain_requests_go_to_the_proxy_unless_exempt"])
        .env_clear()
        .env("URL_BEHIND_PROXY", url)
        .envs(variables.iter().copied())
        .output();
    let output = soon(child).await.unwrap();
    if output.status.success() { Ok(()) } else { Err(String::from_utf8(output.stdout).unwrap()) }
}

#[tokio::test]
async fn plain_requests_go_to_the_proxy_unless_exempt() {
    if let Ok(url) = std::env::var("URL_BEHIND_PROXY") {
        let authority = Some(certificate("authority"));
        let source = source(&url, |it| (it.use_proxy_variables, it.ca_file) = (true, authority));
        let (data, mut reader) = (noise(1000, 1), source.open(None).await.unwrap());
        return fetch(&mut reader, &data, &[all(&data)]).await.unwrap();
    }
    let (origin, proxy) = (Origin::new(good), Origin::new(good));
    let (url, via) = (origin.url("/x"), format!("me:p%40ss@{}", proxy.address));
    for (no_proxy, expected) in [("", (0, 2)), ("127.0.0.1", (2, 2))] {
        fetch_with(&url, &[("http_proxy", &via), ("no_proxy", no_proxy)]).await.unwrap();
        assert_eq!((origin.log().len(), proxy.log().len()), expected);
    }
    let request = &proxy.log()[0];
    assert_eq!(request.target, url);
    assert_eq!(request.header("proxy-authorization"), Some("Basic bWU6cEBzcw=="));
    assert_eq!(origin.log()[0].header("proxy-authorization"), None);
}

#[tokio::test]
async fn a_dead_or_unknown_proxy_is_named_at_once() {
    // Bound but not listening: the port is ours, and refuses connections.
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let (origin, dead) = (Origin::new(good), socket.local_addr().unwrap());
    for (scheme, words) in [("http", "refused"), ("socks5h", "refused"), ("ftp", "its scheme")] {
        let via = format!("{scheme}://me:SECRET@{dead}");
        let error = fetch_with(&origin.url("/"), &[("ALL_PROXY", &via)]).await.unwrap_err();
        assert!(error.contains("ALL_PROXY") && error.contains(words), "{error}");
        assert!(!error.contains("SECRET") && !error.contains("no progress"), "{error}");
    }
    assert!(origin.log().is_empty());
}

/// Takes one client, has `greet` speak to it, joins it to `origin`, and gives what `greet` heard.
async fn relay(
    listener: TcpListener,
    origin: SocketAddr,
    greet: impl AsyncFnOnce(&mut BufReader<TcpStream>) -> Vec<u8>,
) -> Vec<u8> {
    let mut client = BufReader::new(soon(listener.accept()).await.unwrap().0);
    let heard = greet(&mut client).await;
    let _ = copy_bidirectional(&mut client, &mut TcpStream::connect(origin).await.unwrap()).await;
    heard
}

#[tokio::test]
async fn https_goes_through_a_tunnel() {
    let (origin, listener) = (Origin::secure("signed", good), TcpListener::bind("127.0.0.1:0"));
    let listener = listener.await.unwrap();
    let via = format!("http://me:pw@{}", listener.local_addr().unwrap());
    let proxy = relay(listener, origin.address, async |client| {
        let mut head = Vec::new();
        while !head.ends_with(b"\r\n\r\n") {
            assert!(client.read_until(b'\n', &mut head).await.unwrap() > 0);
        }
        client.write_all(b"HTTP/1.1 200 Connection established\r\n\r\n").await.unwrap();
        head
    });
    let (url, variables) = (origin.url("/"), [("HTTPS_PROXY", &*via)]);
    let (fetched, head) = tokio::join!(fetch_with(&url, &variables), proxy);
    fetched.unwrap();
    let head = String::from_utf8(head).unwrap();
    assert!(head.starts_with(&format!("CONNECT {} ", origin.address)), "{head}");
    assert!(head.contains("proxy-authorization: Basic bWU6cHc="), "{head}");
}

#[tokio::test]
async fn a_socks_proxy_is_given_the_name_or_the_address_as_its_scheme_says() {
    let by_name = b"\x05\x01\x00\x03\x09localhost".as_slice();
    for (scheme, expected) in [("socks5h", by_name), ("socks5", b"\x05\x01\x00\x01\x7f\0\0\x01")] {
        let (origin, listener) =
            (Origin::new(good), TcpListener::bind("127.0.0.1:0").await.unwrap());
        let via = format!("{scheme}://{}", listener.local_addr().unwrap());
        let proxy = relay(listener, origin.address, async |client| {
            client.read_exact(&mut [0; 3]).await.unwrap();
            client.write_all(&[5, 0]).await.unwrap();
            let mut request = vec![0; expected.len() + 2];
            client.read_exact(&mut request).await.unwrap();
            client.write_all(&[5, 0, 0, 1, 0, 0, 0, 0, 0, 0]).await.unwrap();
            request
        });
        let url = format!("http://localhost:{}/", origin.address.port());
        let variables = [("all_proxy", &*via)];
        let (fetched, request) = tokio::join!(fetch_with(&url, &variables), proxy);
        fetched.unwrap();
        assert_eq!(request, [expected, &origin.address.port().to_be_bytes()].concat());
    }
}
