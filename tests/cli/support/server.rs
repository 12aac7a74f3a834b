//! A loopback HTTP server that can misbehave at the level of bytes.

use std::{
    io::{self, BufRead, BufReader, Read, Write},
    net::{TcpListener, TcpStream},
    sync::{Arc, Mutex},
};

use super::Files;

#[derive(Clone)]
pub struct Request {
    /// Decoded, and without a leading `/metadata/` or `/`.
    pub name: String,
    /// In lower case.
    pub head: String,
    pub connection: usize,
}

/// May answer in the server's place, after which the connection is closed.
type Hook = Arc<dyn Fn(&Request, &mut TcpStream) -> Option<io::Result<()>> + Send + Sync>;

#[derive(Clone)]
pub struct Server {
    pub base: String,
    pub files: Files,
    hook: Arc<Mutex<Hook>>,
    requests: Arc<Mutex<Vec<Request>>>,
}

pub fn reply(stream: &mut TcpStream, status: u16, headers: &str, body: &[u8]) -> io::Result<()> {
    stream.write_all(
        &[format!("HTTP/1.1 {status} X\r\n{headers}Content-Length: {}\r\n\r\n", body.len()).as_bytes(), body]
            .concat(),
    )
}

pub fn final_reply(stream: &mut TcpStream, status: u16, headers: &str, body: &[u8]) -> io::Result<()> {
    reply(stream, status, &format!("{headers}Connection: close\r\n"), body)
}

impl Server {
    pub fn new(files: &Files) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let base = format!("http://{}", listener.local_addr().unwrap());
        let hook: Hook = Arc::new(|_, _| None);
        let server =
            Self { base, files: files.clone(), hook: Arc::new(Mutex::new(hook)), requests: Arc::default() };
        let accepting = server.clone();
        std::thread::spawn(move || {
            for (connection, stream) in listener.incoming().flatten().enumerate() {
                let server = accepting.clone();
                std::thread::spawn(move || server.converse(stream, connection));
            }
        });
        server
    }

    fn converse(&self, mut stream: TcpStream, connection: usize) -> io::Result<()> {
        let mut reader = BufReader::new(stream.try_clone()?);
        loop {
            let mut head = String::new();
            while !head.ends_with("\r\n\r\n") {
                if reader.read_line(&mut head)? == 0 {
                    return Ok(());
                }
            }
            let path = head.split([' ', '?']).nth(1).unwrap();
            let name =
                percent_encoding::percent_decode_str(path.strip_prefix("/metadata/").unwrap_or(&path[1..]))
                    .decode_utf8_lossy();
            let request = Request { name: name.into(), head: head.to_lowercase(), connection };
            self.requests.lock().unwrap().push(request.clone());
            let hook = self.hook.lock().unwrap().clone();
            match (hook(&request, &mut stream), self.files.get(&request.name)) {
                (Some(answered), _) => return answered,
                (None, Some(body)) => reply(&mut stream, 200, "", &body)?,
                (None, None) => reply(&mut stream, 404, "", b"<html>not found</html>")?,
            }
        }
    }

    pub fn url(&self) -> String {
        format!("{}/metadata", self.base)
    }

    pub fn intercept(
        &self,
        hook: impl Fn(&Request, &mut TcpStream) -> Option<io::Result<()>> + Send + Sync + 'static,
    ) {
        *self.hook.lock().unwrap() = Arc::new(hook);
    }

    /// Answers for every file whose name ends with `ending`.
    pub fn answer(
        &self,
        ending: &'static str,
        answer: impl Fn(&mut TcpStream) -> io::Result<()> + Send + Sync + 'static,
    ) {
        self.intercept(move |request, stream| request.name.ends_with(ending).then(|| answer(stream)));
    }

    pub fn fail(&self, ending: &'static str, status: u16) {
        self.answer(ending, move |stream| final_reply(stream, status, "", b""));
    }

    pub fn mend(&self) {
        self.intercept(|_, _| None);
    }

    /// Those since the last call.
    pub fn requests(&self) -> Vec<Request> {
        std::mem::take(&mut self.requests.lock().unwrap())
    }

    pub fn asked(&self) -> Vec<String> {
        self.requests().into_iter().map(|request| request.name).collect()
    }
}

pub struct Response {
    /// 0 if there was no answer.
    pub status: u16,
    pub head: String,
    pub body: String,
}

pub fn get(address: &str, path: &str) -> Response {
    get_with(address, path, "")
}

/// Each of `headers` ends with CRLF.
pub fn get_with(address: &str, path: &str, headers: &str) -> Response {
    let mut text = String::new();
    _ = TcpStream::connect(address).and_then(|mut stream| {
        stream.write_all(format!("GET {path} HTTP/1.0\r\nHost: {address}\r\n{headers}\r\n").as_bytes())?;
        stream.read_to_string(&mut text)
    });
    let (head, body) = text.split_once("\r\n\r\n").unwrap_or_default();
    Response {
        status: head.get(9..12).map_or(0, |code| code.parse().unwrap()),
        head: head.into(),
        body: body.into(),
    }
}

/// A client that keeps its connection.
pub struct KeptAlive(BufReader<TcpStream>);

impl KeptAlive {
    pub fn to(address: &str) -> Self {
        Self(BufReader::new(TcpStream::connect(address).unwrap()))
    }

    pub fn is_closed_within(&mut self, time: std::time::Duration) -> bool {
        self.0.get_ref().set_read_timeout(Some(time)).unwrap();
        self.0.read(&mut [0]).is_ok_and(|count| count == 0)
    }

    pub fn get(&mut self, path: &str) -> String {
        self.0.get_mut().write_all(format!("GET {path} HTTP/1.1\r\nHost: node\r\n\r\n").as_bytes()).unwrap();
        let head =
            Vec::from_iter((&mut self.0).lines().map(Result::unwrap).take_while(|line| !line.is_empty()));
        let length = head.iter().find_map(|line| line.strip_prefix("content-length: ")).unwrap();
        io::read_to_string((&mut self.0).take(length.parse().unwrap())).unwrap()
    }
}
