//! A web server on loopback that answers as a test says, for manners that nginx does not have.

use std::io::{BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};
use std::time::Instant;

#[derive(Debug, Clone)]
pub(crate) struct Request {
    pub(crate) method: String,
    pub(crate) path: String,
    pub(crate) at: Instant,
    lines: Vec<String>,
}

impl Request {
    pub(crate) fn header(&self, name: &str) -> &str {
        let mut pairs = self.lines.iter().filter_map(|line| line.split_once(": "));
        pairs.find(|pair| pair.0.eq_ignore_ascii_case(name)).map_or("", |pair| pair.1)
    }

    /// Answers with a file, or with at most `most` bytes of the range that is asked for.
    pub(crate) fn file(&self, content: &[u8], most: usize, headers: &str) -> Vec<u8> {
        let range = self.header("range").strip_prefix("bytes=").and_then(|it| it.split_once('-'));
        let Some((first, last)) = range else {
            return response(
                200,
                &format!("{headers}Content-Length: {}\r\n", content.len()),
                content,
            );
        };
        let first: usize = first.parse().unwrap();
        let part = &content[first..content.len().min(last.parse::<usize>().unwrap() + 1)];
        let part = &part[..part.len().min(most)];
        let range = format!(
            "Content-Range: bytes {first}-{}/{}\r\n",
            first + part.len() - 1,
            content.len()
        );
        let chunks = [format!("{:x}\r\n", part.len()).as_bytes(), part, b"\r\n0\r\n\r\n"].concat();
        response(206, &format!("{headers}{range}Transfer-Encoding: chunked\r\n"), &chunks)
    }
}

/// Each of the `headers` ends with a line break.
pub(crate) fn response(status: u16, headers: &str, body: &[u8]) -> Vec<u8> {
    [format!("HTTP/1.1 {status} -\r\nConnection: close\r\n{headers}\r\n").as_bytes(), body].concat()
}

pub(crate) struct Scripted {
    pub(crate) address: SocketAddr,
    requests: Arc<Mutex<Vec<Request>>>,
    is_over: Arc<AtomicBool>,
}

impl Scripted {
    pub(crate) fn start(mut answer: impl FnMut(&Request) -> Vec<u8> + Send + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (requests, is_over) = Default::default();
        let server = Self { address: listener.local_addr().unwrap(), requests, is_over };
        let (requests, is_over) = (server.requests.clone(), server.is_over.clone());
        std::thread::spawn(move || {
            for mut stream in listener.incoming().flatten().take_while(|_| !is_over.load(SeqCst)) {
                let lines = BufReader::new(&stream).lines().map_while(Result::ok);
                let lines: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
                let mut words = lines.iter().flat_map(|line| line.split(' ')).map(str::to_owned);
                let Some((method, path)) = words.next().zip(words.next()) else { continue };
                let request = Request { method, path, at: Instant::now(), lines };
                requests.lock().unwrap().push(request.clone());
                let bytes = if request.method == "PROPFIND" {
                    response(405, "", b"")
                } else {
                    answer(&request)
                };
                let head = bytes.windows(4).position(|it| it == b"\r\n\r\n").unwrap() + 4;
                stream
                    .write_all(if request.method == "HEAD" { &bytes[..head] } else { &bytes })
                    .ok();
            }
        });
        server
    }

    pub(crate) fn requests(&self, method: &str, path: &str) -> Vec<Request> {
        let all = self.requests.lock().unwrap();
        all.iter().filter(|it| it.method == method && it.path == path).cloned().collect()
    }
}

impl Drop for Scripted {
    fn drop(&mut self) {
        self.is_over.store(true, SeqCst);
        TcpStream::connect(self.address).ok();
    }
}
