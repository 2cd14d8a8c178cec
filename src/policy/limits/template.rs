//! Text with placeholders such as `{retry_after}`, for refusal bodies and headers.

use serde_json::Value;

use crate::source::nearest;

/// A value that a template can insert.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Placeholder {
    Limit,
    Used,
    Remaining,
    RetryAfter,
    Reset,
    ResetIso,
    ResetIn,
    ResetInMs,
    Cost,
    Rate,
    Name,
    RequiredScope,
}

const PLACEHOLDERS: [(&str, Placeholder); 12] = [
    ("limit", Placeholder::Limit),
    ("used", Placeholder::Used),
    ("remaining", Placeholder::Remaining),
    ("retry_after", Placeholder::RetryAfter),
    ("reset", Placeholder::Reset),
    ("reset_iso", Placeholder::ResetIso),
    ("reset_in", Placeholder::ResetIn),
    ("reset_in_ms", Placeholder::ResetInMs),
    ("cost", Placeholder::Cost),
    ("rate", Placeholder::Rate),
    ("name", Placeholder::Name),
    ("required_scope", Placeholder::RequiredScope),
];

impl Placeholder {
    fn named(name: &str) -> Option<Self> {
        PLACEHOLDERS.iter().find(|(known, _)| *known == name).map(|(_, placeholder)| *placeholder)
    }

    pub fn name(self) -> &'static str {
        PLACEHOLDERS.iter().find(|(_, known)| *known == self).map_or("", |(name, _)| name)
    }

    fn is_number(self) -> bool {
        !matches!(self, Self::ResetIso | Self::Rate | Self::Name | Self::RequiredScope)
    }
}

/// Where a value is inserted, which decides how it is escaped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EscapeContext {
    Text,
    Header,
    Markup,
    JsonString,
    /// A JSON number, or `null` if there is no value.
    JsonNumber,
}

/// Text with placeholders, parsed when the policy is loaded.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Template {
    parts: Vec<Token>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Token {
    Fixed(String),
    Filled(Placeholder, EscapeContext),
}

impl Template {
    /// Text that is sent as written, but for its placeholders. `{{name}}` gives a plain `{name}`.
    pub fn text(text: &str, context: EscapeContext) -> Result<Self, String> {
        let mut template = Self::default();
        template.add_text(text, context)?;
        Ok(template)
    }

    /// A JSON document. A string that is one numeric placeholder and no more becomes a number.
    pub fn json(value: &Value) -> Result<Self, String> {
        let mut template = Self::default();
        template.add_json(value)?;
        Ok(template)
    }

    pub fn placeholders(&self) -> impl Iterator<Item = Placeholder> {
        self.parts.iter().filter_map(|part| match part {
            Token::Filled(placeholder, _) => Some(*placeholder),
            Token::Fixed(_) => None,
        })
    }

    fn add_fixed(&mut self, text: &str) {
        match self.parts.last_mut() {
            Some(Token::Fixed(last)) => last.push_str(text),
            _ => self.parts.push(Token::Fixed(text.to_owned())),
        }
    }

    fn add_text(&mut self, text: &str, context: EscapeContext) -> Result<(), String> {
        let mut rest = text;
        while let Some((before, after)) = rest.split_once('{') {
            self.add_fixed(before);
            if let Some((name, after)) =
                after.strip_prefix('{').and_then(|inner| word_before(inner, "}}"))
            {
                self.add_fixed(&format!("{{{name}}}"));
                rest = after;
            } else if let Some((name, after)) = word_before(after, "}") {
                let placeholder = Placeholder::named(name).ok_or_else(|| {
                    let advice = nearest(name, PLACEHOLDERS.map(|(known, _)| known));
                    format!("`{{{name}}}` is not a placeholder (`{{{{{name}}}}}` gives the plain text); {advice}")
                })?;
                self.parts.push(Token::Filled(placeholder, context));
                rest = after;
            } else {
                self.add_fixed("{");
                rest = after;
            }
        }
        self.add_fixed(rest);
        Ok(())
    }

    fn add_json(&mut self, value: &Value) -> Result<(), String> {
        match value {
            Value::String(text) => {
                let whole = text.strip_prefix('{').and_then(|text| text.strip_suffix('}'));
                match whole
                    .and_then(Placeholder::named)
                    .filter(|placeholder| placeholder.is_number())
                {
                    Some(placeholder) => {
                        self.parts.push(Token::Filled(placeholder, EscapeContext::JsonNumber))
                    }
                    None => self.add_text(&value.to_string(), EscapeContext::JsonString)?,
                }
            }
            Value::Array(items) => {
                self.add_fixed("[");
                for (index, item) in items.iter().enumerate() {
                    self.add_fixed(if index == 0 { "" } else { "," });
                    self.add_json(item)?;
                }
                self.add_fixed("]");
            }
            Value::Object(members) => match members.iter().next() {
                // Without quotes, YAML reads `{limit}` as a map.
                Some((name, Value::Null))
                    if members.len() == 1 && Placeholder::named(name).is_some() =>
                {
                    self.add_json(&format!("{{{name}}}").into())?;
                }
                _ => {
                    self.add_fixed("{");
                    for (index, (name, member)) in members.iter().enumerate() {
                        let comma = if index == 0 { "" } else { "," };
                        self.add_fixed(&format!("{comma}{}:", Value::from(name.as_str())));
                        self.add_json(member)?;
                    }
                    self.add_fixed("}");
                }
            },
            _ => self.add_fixed(&value.to_string()),
        }
        Ok(())
    }

    /// `fill` appends a placeholder's plain value, or nothing if it has none.
    pub fn render(&self, fill: impl Fn(Placeholder, &mut Vec<u8>)) -> Vec<u8> {
        let mut out = Vec::with_capacity(256);
        for part in &self.parts {
            match *part {
                Token::Fixed(ref text) => out.extend_from_slice(text.as_bytes()),
                Token::Filled(placeholder, context) => {
                    let start = out.len();
                    fill(placeholder, &mut out);
                    if context == EscapeContext::JsonNumber && out.len() == start {
                        out.extend_from_slice(b"null");
                    } else if !placeholder.is_number() && !out[start..].iter().all(is_plain) {
                        let value = out.split_off(start);
                        escape(&value, context, &mut out);
                    }
                }
            }
        }
        out
    }
}

fn word_before<'a>(text: &'a str, closing: &str) -> Option<(&'a str, &'a str)> {
    let length = text.bytes().take_while(|byte| byte.is_ascii_lowercase() || *byte == b'_').count();
    let (word, rest) = text.split_at(length);
    Some((word, rest.strip_prefix(closing)?)).filter(|_| length > 0)
}

/// Whether a byte needs no escaping in any context.
fn is_plain(byte: &u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_' | b':' | b'.' | b'+')
}

/// Appends `value`, escaped for `context`.
pub fn escape(value: &[u8], context: EscapeContext, out: &mut Vec<u8>) {
    for &byte in value {
        match (context, byte) {
            (EscapeContext::JsonString, b'"' | b'\\') => out.extend_from_slice(&[b'\\', byte]),
            (EscapeContext::JsonString, ..0x20) => {
                out.extend_from_slice(format!("\\u{byte:04x}").as_bytes())
            }
            (EscapeContext::Markup, b'<' | b'>' | b'&' | b'"' | b'\'') => {
                out.extend_from_slice(format!("&#{byte};").as_bytes());
            }
            (EscapeContext::Header, ..0x20 | 0x7f..) => {
                out.extend_from_slice(format!("%{byte:02X}").as_bytes())
            }
            _ => out.push(byte),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rendered(template: &Template) -> String {
        let bytes = template.render(|placeholder, out| match placeholder {
            Placeholder::Limit => out.extend(b"20"),
            Placeholder::Name => out.extend(b"a\"<b>\r\n"),
            _ => {}
        });
        String::from_utf8(bytes).unwrap()
    }

    #[test]
    fn json_stays_json_and_whole_numeric_placeholders_are_numbers() {
        let body = serde_json::json!({"n": "{limit}", "wait": "{retry_after}", "why": ["{name} allows {limit}"]});
        assert_eq!(
            rendered(&Template::json(&body).unwrap()),
            r#"{"n":20,"wait":null,"why":["a\"<b>\u000d\u000a allows 20"]}"#
        );
    }

    #[test]
    fn values_stay_text_in_headers_and_pages() {
        assert_eq!(
            rendered(&Template::text("{name}", EscapeContext::Header).unwrap()),
            "a\"<b>%0D%0A"
        );
        assert_eq!(
            rendered(&Template::text("<p>{name}", EscapeContext::Markup).unwrap()),
            "<p>a&#34;&#60;b&#62;\r\n"
        );
    }

    #[test]
    fn a_misspelt_placeholder_is_refused_unless_doubled() {
        assert!(
            Template::text("{retryafter}", EscapeContext::Text)
                .unwrap_err()
                .contains("`retry_after`?")
        );
        assert_eq!(
            rendered(&Template::text("/x/{{id}} { }", EscapeContext::Text).unwrap()),
            "/x/{id} { }"
        );
    }
}
