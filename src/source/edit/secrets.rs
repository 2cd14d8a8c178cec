//! Masks the secrets in a policy, or in one line of a file, so that it can be shown.

use std::ops::Range;

use super::outline::{Outline, Shape};

const SECRET_NAMES: [&str; 5] = ["secret", "password", "token", "authorization", "api-key"];
const QUOTES: [char; 2] = ['"', '\''];
/// How much of a value is read to judge it. This keeps the work on a long line linear.
const JUDGED_BYTES: usize = 128;

/// Goes by the file's structure, so a secret is found however it is quoted, folded or aliased.
/// Then each line is masked too, for the sake of secrets in comments.
pub fn without_secrets(text: &str) -> String {
    let Some(root) = Outline::of(text) else { return "# This text cannot be shown.\n".into() };
    let mut hidden = Vec::new();
    find(text, &root, "", &mut hidden);
    hidden.sort_by_key(|span| span.start);
    let (mut shown, mut done) = (String::new(), 0);
    for span in hidden {
        if span.start >= done {
            shown.extend([&text[done..span.start], "********"]);
        }
        done = done.max(span.end);
    }
    shown.push_str(&text[done..]);
    shown.lines().map(|line| mask_secrets(line) + "\n").collect()
}

fn find(text: &str, node: &Outline, name: &str, hidden: &mut Vec<Range<usize>>) {
    let is_secret = is_secret_name(name);
    match &node.shape {
        Shape::Null => {}
        Shape::Text(value) if is_secret && !is_variable(value) => hidden.push(node.span.clone()),
        Shape::Text(_) => hidden.extend(secret_parts(text, node.span.clone())),
        Shape::Alias(span) => hidden.extend(is_secret.then(|| span.clone())),
        Shape::List { items, .. } => items.iter().for_each(|item| find(text, item, name, hidden)),
        Shape::Map { fields, .. } => {
            fields.iter().for_each(|field| find(text, &field.value, &field.name, hidden));
        }
    }
}

/// A misspelt name counts, since its line is the one that an error quotes.
fn is_secret_name(name: &str) -> bool {
    let name = name.to_lowercase();
    SECRET_NAMES.iter().any(|secret| name.contains(secret) || is_like(&name, secret))
}

fn is_like(name: &str, known: &str) -> bool {
    let typos = known.len() / 3;
    name.len().abs_diff(known.len()) <= typos && strsim::damerau_levenshtein(name, known) <= typos
}

/// A default, as in `${NAME:-default}`, may itself be the secret.
fn is_variable(value: &str) -> bool {
    let name = value.strip_prefix("${").and_then(|rest| rest.strip_suffix('}'));
    name.is_some_and(|name| !name.contains([':', '}']))
}

/// A URL's user and password, and all after its host, which is where a chat service's webhook
/// keeps its token.
fn secret_parts(text: &str, span: Range<usize>) -> Vec<Range<usize>> {
    let written = text[span.clone()].trim_end_matches(['"', '\'']);
    let Some((scheme, rest)) = written.split_once("://") else { return Vec::new() };
    let (start, end) = (span.start + scheme.len() + "://".len(), span.start + written.len());
    let host = rest.rfind('@').map_or(0, |at| at + 1);
    let tail = rest[host..].find(['/', '?']).map_or(end, |at| start + host + at + 1);
    let parts = [start..start + host.saturating_sub(1), tail..end];
    parts.into_iter().filter(|part| !part.is_empty()).collect()
}

/// Masks what may be a secret in one line, which need not be valid YAML: a URL's password or
/// path, a secret field's value, and a key written where its hash belongs. The line keeps its
/// length.
pub fn mask_secrets(line: &str) -> String {
    let mut hidden = Vec::new();
    if let (Some(scheme), Some(at)) = (line.find("://"), line.rfind('@')) {
        hidden.push(scheme + 3..at);
    }
    let word_from =
        |at: usize| at..line[at..].find([' ', '"', '\'']).map_or(line.len(), |end| at + end);
    hidden.extend(line.find("password=").map(|at| word_from(at + "password=".len())));
    // The path of a webhook's URL may be its credential.
    let web_host = line.find("url:").and_then(|at| {
        let (_, host) = line[at..].split_once("://").filter(|(start, _)| start.contains("http"))?;
        Some(word_from(line.len() - host.len()))
    });
    hidden.extend(
        web_host.and_then(|url| Some(url.start + line[url.clone()].find('/')? + 1..url.end)),
    );
    let (first_brace, mut done) = (line.find('{').unwrap_or(line.len()), 0);
    while let Some(colon) = line[done..].find(':').map(|at| done + at) {
        let secret = secret_after(line, colon, first_brace < colon);
        done = secret.as_ref().map_or(colon + 1, |secret| secret.end);
        hidden.extend(secret);
    }
    let mut is_hidden = vec![false; line.len()];
    hidden.into_iter().flatten().for_each(|at| is_hidden[at] = true);
    line.char_indices().map(|(at, letter)| if is_hidden[at] { '*' } else { letter }).collect()
}

/// The value that follows a colon, if the name before it says that it may be a secret.
fn secret_after(line: &str, colon: usize, is_in_braces: bool) -> Option<Range<usize>> {
    let (before, after) = (&line[..colon], &line[colon + 1..]);
    let unquoted = before.trim_end().trim_end_matches(QUOTES);
    let start =
        unquoted.trim_end_matches(|letter: char| letter.is_alphanumeric() || "_-".contains(letter));
    let name = unquoted[start.len()..].to_lowercase();
    let rest = after.trim_start();
    // Scopes and routes have colons too, with no space after them.
    let is_field = rest.len() < after.len()
        || before.ends_with(QUOTES)
        || (SECRET_NAMES.contains(&&*name) && !start.ends_with('/'));
    let value = |text| value_at_start(text, is_in_braces);
    let bare = value(&rest[..rest.floor_char_boundary(JUDGED_BYTES)]).trim_matches(QUOTES);
    let is_secret = if is_like(&name, "sha256") {
        bare.len() != 64 || !bare.bytes().all(|byte| byte.is_ascii_hexdigit())
    } else if is_like(&name, "argon2id") {
        !bare.starts_with("$argon2")
    } else {
        let may_be_a_key = bare.len() >= 16 && !bare.contains(['.', '/', '{', ' ']);
        (is_field && is_secret_name(&name)) || (name.ends_with("key") && may_be_a_key)
    };
    let at = line.len() - rest.len();
    (is_secret && !is_variable(bare) && !rest.starts_with('{')).then(|| at..at + value(rest).len())
}

/// Up to a comment, or inside braces to a comma or the closing one. Neither counts within quotes or
/// a variable.
fn value_at_start(text: &str, is_in_braces: bool) -> &str {
    let (mut closer, mut last) = (None, ' ');
    let mut letters = text.char_indices();
    while let Some((at, letter)) = letters.next() {
        match (closer, letter) {
            (Some('"'), '\\') => _ = letters.next(),
            (Some(awaited), _) => closer = closer.filter(|_| letter != awaited),
            (None, '"' | '\'') if matches!(last, ' ' | '\'') => closer = Some(letter),
            (None, '{') if last == '$' => closer = Some('}'),
            (None, '#') if last == ' ' => return text[..at].trim_end(),
            (None, ',' | '}') if is_in_braces => return text[..at].trim_end(),
            (None, _) => {}
        }
        last = letter;
    }
    text.trim_end()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_secret_is_hidden_however_it_is_written() {
        let texts = [
            "secret: hunter2",
            "secert:\n  hunter2",
            "a: { secret: \"x, hunter2}\" }",
            "{\"secret\": \"hunter2\"}",
            "secret: >-\n  hunter2\n  hunter2\nb: 1",
            "secret:\n  hunter2",
            "a: { secret:\u{a0}hunter2 }",
            "secret: ${NAME:-hunter2}",
            "anchors: { s: &s hunter2 }\nsecret: *s",
            "store: redis://me:hunter2@db/0",
            "store: 'redis://db?password=hunter2'",
            "url: https://chat.example/hooks/hunter2",
            "a: 1 # secret: hunter2",
        ];
        for text in texts {
            let shown = without_secrets(&format!("{text}\n"));
            assert!(!shown.contains("hunter2") && shown.contains("***"), "{shown}");
        }
    }

    #[test]
    fn secrets_are_starred_out_and_the_rest_of_the_line_is_kept() {
        for line in [
            "store: redis://<<:pa/ss>>@db:6379/0",
            "url: 'redis+sentinel://a/main?sentinel_password=<<x&b=c>>' # main",
            "hook: { url: https://example.com/<<T0/é?b>> }",
            "{ secret: <<abc>>, ca: ca.pem }",
            "secret: ${SECRET}",
            "{ secret: <<${NAME:-a,b}>>, ca: ca.pem }",
            r#"{ secret: <<"a, \"b}">>, password: <<'c'', d'>>, ca: ca.pem }"#,
            "secret: <<a,b}c>> # ours",
            "secret:<<abc>>",
            "secert: <<abc>>",
            r#"{"Token":<<"abc">>}"#,
            "password_reset: { routes: [POST /token:refresh], per: key, rate: 5/h }",
            "url: http://127.0.0.1:3000 # see /docs",
        ] {
            let (mut is_secret, mut masked) = (false, String::new());
            for part in line.split("<<").flat_map(|part| part.split(">>")) {
                masked.extend(part.chars().map(|plain| if is_secret { '*' } else { plain }));
                is_secret = !is_secret;
            }
            assert_eq!(mask_secrets(&line.replace("<<", "").replace(">>", "")), masked);
        }
    }

    #[test]
    fn a_long_line_is_read_to_its_end() {
        let fields = "key: a ".repeat(10_000);
        assert_eq!(mask_secrets(&format!("{fields}secret: abc")), format!("{fields}secret: ***"));
    }

    #[test]
    fn all_else_is_shown() {
        let text = "origin: http://127.0.0.1:3000 # é\nsecret: ${SECRET}\nrate: 5/s\n";
        assert_eq!(without_secrets(text), text);
    }
}
