//! Uploads and downloads.

use strongroom_core::http::Stream;

use super::*;

const UPLOAD: &str = "POST /v1/sys/storage/raft/snapshot";
const TIGHT: &str = r#"max_request_size = 4 max_request_duration = "50ms" http_read_timeout = "50ms"
                       http_idle_timeout = "50ms""#;

/// Refuses a request with a query. Otherwise waits to be released, and counts the bytes.
pub(super) async fn receive(echo: &Echo, request: Request) -> Response {
    if !request.query.is_empty() {
        return Response::error(403, "refused");
    }
    echo.release.acquire().await.unwrap().forget();
    let (mut pieces, mut size) = (request.upload.take().unwrap(), 0);
    while let Some(piece) = pieces.recv().await {
        let Ok(piece) = piece else { return Response::error(400, "cut short") };
        size += piece.len();
    }
    Response { status: 200, body: format!("{size} bytes").into(), ..Response::default() }
}

/// Two pieces, each after the milliseconds in the query. With none, it breaks off.
pub(super) fn download(query: &str) -> Response {
    let ((source, download), pause) = (Stream::channel(1), query.parse().ok());
    tokio::spawn(async move {
        for piece in ["first", "second"] {
            tokio::time::sleep(Duration::from_millis(pause.unwrap_or(20))).await;
            source.send(piece.into()).await.unwrap();
        }
        if pause.is_some() {
            source.finish();
        }
    });
    Response { status: 200, download, ..Response::default() }
}

async fn next_text(stream: &mut TcpStream) -> String {
    let mut buffer = [0; 1024];
    let count = tokio::time::timeout(PATIENCE, stream.read(&mut buffer)).await.unwrap().unwrap();
    String::from_utf8_lossy(&buffer[..count]).into()
}

#[tokio::test]
async fn an_upload_waits_for_its_reader_and_is_outside_the_limits() {
    let (served, body, moment) = (plain(TIGHT).await, vec![0; 64 << 20], Duration::from_millis(300));
    let head = format!("{UPLOAD} HTTP/1.1\r\nContent-Length: {}\r\nExpect: 100-continue\r\n\r\n", body.len());
    let (mut stream, mut unsent) = (served.send(&head).await, body.as_slice());
    assert!(tokio::time::timeout(moment, stream.write_all_buf(&mut unsent)).await.is_err());
    assert!(unsent.len() > body.len() / 2 && stream.try_read(&mut [0]).is_err());

    served.echo.release.add_permits(1);
    expect(&next_text(&mut stream).await, 100, "Continue");
    stream.write_all(unsent).await.unwrap();
    expect(&rest(stream).await, 200, "67108864 bytes");
}

#[tokio::test]
async fn an_upload_that_breaks_off_is_an_error() {
    let served = plain("").await;
    served.echo.release.add_permits(2);
    for framing in ["Content-Length: 9\r\n\r\n123", "Transfer-Encoding: chunked\r\n\r\n3\r\n123\r\n"] {
        let mut stream = served.send(&format!("{UPLOAD} HTTP/1.1\r\n{framing}")).await;
        stream.shutdown().await.unwrap();
        expect(&rest(stream).await, 400, "cut short");
    }
}

#[tokio::test]
async fn a_refusal_reaches_a_client_that_is_still_sending_or_has_not_begun() {
    let (served, start) = (plain("").await, format!("{UPLOAD}?refuse"));
    expect(&served.ask(&start, "Content-Length: 33554432\r\n", &"x".repeat(32 << 20)).await, 403, "refused");
    for framing in ["Content-Length: 9", "Transfer-Encoding: chunked"] {
        let mut stream = served.send(&format!("{start} HTTP/1.1\r\nExpect: 100-continue\r\n{framing}\r\n\r\n")).await;
        expect(&next_text(&mut stream).await, 403, "Connection: close");
    }
}

#[tokio::test]
async fn a_download_ends_properly_only_if_it_is_whole() {
    let served = plain("").await;
    expect(&served.ask("GET /v1/download?0", "", "").await, 200, "5\r\nfirst\r\n6\r\nsecond\r\n0\r\n\r\n");
    let broken = served.ask("GET /v1/download", "", "").await;
    assert!(broken.contains("first") && !broken.ends_with("0\r\n\r\n"), "{broken}");
}

#[tokio::test]
async fn a_slow_download_is_not_idle() {
    // Together the pauses outlast the idle timeout and the lingering after it.
    expect(&plain(TIGHT).await.ask("GET /v1/download?3000", "", "").await, 200, "second\r\n0\r\n\r\n");
}
