//! The fields of a multipart/form-data body (RFC 7578).

use memchr::memmem;

const MAX_PART_HEADERS: usize = 8;

/// The fields as a URL-encoded form, or `None` if the body is malformed or could be read two ways.
/// `parameters` is what follows the media type in Content-Type. A file counts as a field with no text.
pub fn to_urlencoded(body: &[u8], parameters: &str) -> Option<String> {
    let delimiter = format!("\r\n--{}", parameter(parameters, "boundary")??);
    let start = delimiter.trim_start();
    let (preamble, first) = body.split_at(memmem::find(body, start.as_bytes())?);
    if !preamble.is_empty() && !preamble.ends_with(b"\r\n") {
        return None;
    }
    let mut rest = &first[start.len()..];
    let mut form = form_urlencoded::Serializer::new(String::new());
    while !rest.starts_with(b"--") {
        let end = memmem::find(rest, delimiter.as_bytes())?;
        let part = rest[..end].strip_prefix(b"\r\n")?;
        // Some origins take a bare line feed before the boundary as the end of a part.
        if memmem::find(part, start.as_bytes()).is_some() {
            return None;
        }
        let mut headers = [httparse::EMPTY_HEADER; MAX_PART_HEADERS];
        let httparse::Status::Complete((length, headers)) =
            httparse::parse_headers(part, &mut headers).ok()?
        else {
            return None;
        };
        let mut dispositions =
            headers.iter().filter(|header| header.name.eq_ignore_ascii_case("content-disposition"));
        let (Some(disposition), None) = (dispositions.next(), dispositions.next()) else {
            return None;
        };
        let disposition = String::from_utf8_lossy(disposition.value);
        let is_file = parameter(&disposition, "filename")?.is_some_and(|name| !name.is_empty());
        let text = if is_file { &[] } else { &part[length..] };
        form.append_pair(parameter(&disposition, "name")??, &String::from_utf8_lossy(text));
        rest = &rest[end + delimiter.len()..];
    }
    // Some origins would read on past the closing delimiter.
    memmem::find(rest, start.as_bytes()).is_none().then(|| form.finish())
}

/// A parameter's value if it has one, or `None` if it is repeated.
fn parameter<'a>(parameters: &'a str, wanted: &str) -> Option<Option<&'a str>> {
    let (mut is_quoted, mut is_escaped) = (false, false);
    let pairs = parameters.split(|character| {
        is_quoted ^= character == '"' && !is_escaped;
        is_escaped = character == '\\' && is_quoted && !is_escaped;
        character == ';' && !is_quoted
    });
    let pairs = pairs.filter_map(|pair| pair.split_once('='));
    let mut values = pairs.filter(|(name, _)| name.trim().eq_ignore_ascii_case(wanted));
    let first = values.next().map(|(_, value)| value.trim().trim_matches('"'));
    values.next().is_none().then_some(first)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fields_are_read_and_a_cut_body_is_not() {
        let body = "--x\r\nContent-Disposition: form-data; name=\"key\"\r\n\r\na&b\r\n\
                    --x\r\nContent-Disposition: form-data; name=\"f\"; filename=\"f.txt\"\r\n\r\ntext\r\n--x--\r\n";
        assert_eq!(to_urlencoded(body.as_bytes(), " boundary=x").as_deref(), Some("key=a%26b&f="));
        assert_eq!(to_urlencoded(&body.as_bytes()[..60], " boundary=x"), None);
    }

    #[test]
    fn no_field_can_be_hidden() {
        let read = |before: &str, parameters: &str| {
            let field = format!("Content-Disposition: form-data; name=n{parameters}\r\n\r\n5");
            to_urlencoded(format!("{before}--x\r\n{field}\r\n--x--").as_bytes(), "boundary=x")
        };
        assert_eq!(read("a preamble\r\n", r#"; y="\"; filename=a""#).as_deref(), Some("n=5"));
        assert_eq!([read("y--x--\r\n", ""), read("--x--\r\n", "")], [None, None]);
    }
}
