//! An HTTP/1 message as a test sees it, read with none of the proxy's own code.

use std::io::{self, BufRead, Read};

#[derive(Clone, Debug, Default)]
pub struct Message {
    /// The request line or status line.
    pub line: String,
    pub headers: Vec<(String, String)>,
    pub body: Vec<u8>,
    pub trailers: Vec<(String, String)>,
}

impl Message {
    pub fn read_head(from: &mut impl BufRead) -> io::Result<Self> {
        Ok(Self { line: line(from)?, headers: fields(from)?, ..Self::default() })
    }

    /// A response with no stated length runs until the connection closes.
    pub fn read_body(&mut self, from: &mut impl BufRead) -> io::Result<()> {
        let read = |from: &mut dyn Read, size: usize| {
            let mut bytes = vec![0; size];
            from.read_exact(&mut bytes).map(|()| bytes)
        };
        if self.header("transfer-encoding") == Some("chunked") {
            while let size @ 1.. = usize::from_str_radix(&line(from)?, 16).unwrap() {
                self.body.extend(read(from, size)?);
                assert_eq!(line(from)?, "");
            }
            self.trailers = fields(from)?;
        } else if let Some(size) = self.header("content-length") {
            self.body = read(from, size.parse().unwrap())?;
        } else if self.line.starts_with("HTTP/") && !matches!(self.status(), 0..200 | 204 | 304) {
            from.read_to_end(&mut self.body)?;
        }
        Ok(())
    }

    pub fn status(&self) -> u16 {
        self.target().parse().unwrap()
    }

    pub fn target(&self) -> &str {
        self.line.split(' ').nth(1).unwrap()
    }

    /// Fails the test if the header is repeated.
    #[track_caller]
    pub fn header(&self, name: &str) -> Option<&str> {
        let mut values = self.headers.iter().filter(|(other, _)| other.eq_ignore_ascii_case(name));
        let value = values.next().map(|(_, value)| value.as_str());
        assert!(values.next().is_none(), "{name} is repeated in {:?}", self.headers);
        value
    }

    #[track_caller]
    pub fn number(&self, name: &str) -> i64 {
        self.header(name)
            .unwrap_or_else(|| panic!("no {name} in {:?}", self.headers))
            .parse()
            .unwrap()
    }

    pub fn text(&self) -> &str {
        std::str::from_utf8(&self.body).unwrap()
    }

    #[track_caller]
    pub fn json(&self) -> serde_json::Value {
        serde_json::from_slice(&self.body).unwrap_or_else(|_| panic!("not JSON: {}", self.text()))
    }
}

fn line(from: &mut impl BufRead) -> io::Result<String> {
    let mut bytes = Vec::new();
    from.read_until(b'\n', &mut bytes)?;
    let line = bytes.strip_suffix(b"\r\n").ok_or(io::ErrorKind::UnexpectedEof)?;
    Ok(String::from_utf8_lossy(line).into())
}

fn fields(from: &mut impl BufRead) -> io::Result<Vec<(String, String)>> {
    let mut fields = Vec::new();
    while let Some((name, value)) = line(from)?.split_once(':') {
        fields.push((name.into(), value.trim().into()));
    }
    Ok(fields)
}
