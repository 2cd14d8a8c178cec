//! Reads a route's path in the syntax of the common frameworks and gateways.
//!
//! [`read`] gives a list of [`RouteToken`]s. Where a form cannot be matched as its framework would, or
//! means different things in two frameworks, it also gives a [`Caveat`], which becomes a warning.

use super::constraint::Constraint;

/// Bounds the recursion over groups inside groups.
const MAX_NESTING: usize = 4;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum RouteToken {
    Slash,
    Text(String),
    /// Part or all of one segment.
    Parameter {
        name: String,
        constraint: Option<Constraint>,
    },
    /// All the segments that are left.
    Rest {
        name: String,
        may_be_empty: bool,
    },
    Optional(Vec<RouteToken>),
}

/// Why a route may not match what its author expects, and what to write instead.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Caveat {
    pub message: String,
    /// It matters only where the route grants an exemption, as under `public` or `except`.
    pub only_if_exempting: bool,
}

pub fn read(path: &str) -> Result<(Vec<RouteToken>, Vec<Caveat>), String> {
    let mut reader = PathReader { rest: path, caveats: Vec::new() };
    let tokens = reader.tokens(0)?;
    Ok((tokens, reader.caveats))
}

pub fn cannot_match(part: &str) -> String {
    format!(
        "`{part}` cannot be matched; write `:name` for a segment, `:name.pdf` for part of one, or a \
         final `/*` for the rest"
    )
}

struct PathReader<'p> {
    rest: &'p str,
    caveats: Vec<Caveat>,
}

impl<'p> PathReader<'p> {
    fn tokens(&mut self, depth: usize) -> Result<Vec<RouteToken>, String> {
        let mut tokens = Vec::new();
        while let Some(letter) = self.rest.chars().next() {
            let segment = self.rest.split('/').next().unwrap_or_default();
            let is_whole = tokens.last() == Some(&RouteToken::Slash);
            match letter {
                '/' => self.take_as(1, RouteToken::Slash, &mut tokens),
                ':' if may_start_parameter(&tokens) => self.colon(&mut tokens)?,
                '*' if is_whole => self.star(&mut tokens),
                '{' => self.braces(depth, &mut tokens)?,
                '<' => self.angles(&mut tokens)?,
                '[' if is_whole && segment.ends_with(']') => self.brackets(segment, &mut tokens),
                '(' if self.parentheses(depth, &mut tokens)? => {}
                '?' | '#' => {
                    return Err(
                        "a route cannot have a query; end it before the `?`, and test the \
                                query with `when`"
                            .into(),
                    );
                }
                '*' | '}' | '>' => return Err(cannot_match(segment)),
                _ => self.text(letter.len_utf8(), &mut tokens),
            }
        }
        let texts = tokens.iter().filter_map(|token| match token {
            RouteToken::Text(text) => Some(text),
            _ => None,
        });
        for text in texts.filter(|text| looks_like_pattern(text)) {
            self.warn(format!(
                "`{text}` is matched as plain text; write `:name` for a segment, `:name(REGEX)` to \
                 constrain it, or a final `/*` for the rest"
            ));
        }
        Ok(tokens)
    }

    fn take(&mut self, length: usize) -> &'p str {
        let (taken, rest) = self.rest.split_at(length);
        self.rest = rest;
        taken
    }

    fn take_as(&mut self, length: usize, token: RouteToken, tokens: &mut Vec<RouteToken>) {
        self.take(length);
        tokens.push(token);
    }

    fn text(&mut self, length: usize, tokens: &mut Vec<RouteToken>) {
        let taken = self.take(length);
        match tokens.last_mut() {
            Some(RouteToken::Text(text)) => text.push_str(taken),
            _ => tokens.push(RouteToken::Text(taken.into())),
        }
    }

    /// Takes the bracket that comes next and its partner, and returns what is between them.
    fn enclosed(&mut self, open: char, close: char) -> Result<&'p str, String> {
        let inside = between(self.rest, open, close).ok_or_else(|| cannot_match(self.rest))?;
        self.take(inside.len() + 2);
        Ok(inside)
    }

    /// Takes `mark` if it ends a segment.
    fn takes_final(&mut self, mark: char) -> bool {
        let after = self.rest.strip_prefix(mark);
        let after = after.filter(|after| after.is_empty() || after.starts_with('/'));
        after.inspect(|after| self.rest = after).is_some()
    }

    fn warn(&mut self, message: String) {
        self.caveats.push(Caveat { message, only_if_exempting: false });
    }

    fn warn_if_exempting(&mut self, message: String) {
        self.caveats.push(Caveat { message, only_if_exempting: true });
    }

    /// Express, Rails and Next.js: `:id`, `:id?`, `:id(\d+)`, `:path*` and `:path+`.
    fn colon(&mut self, tokens: &mut Vec<RouteToken>) -> Result<(), String> {
        self.take(1);
        let end = self.rest.find(|letter| !is_word(letter) && letter != '-');
        let name = &self.rest[..end.unwrap_or(self.rest.len())];
        let name = self.take(name.trim_end_matches('-').len());
        if name.is_empty() {
            return Err("a named segment has no name; write one such as `:id`".into());
        }
        if let Some((start, suffix)) = name.split_once('-') {
            self.warn_if_exempting(format!(
                "`:{name}` matches any segment; write `{{{name}}}` if that is meant, or \
                 `{{{start}}}-{suffix}` for one that ends in `-{suffix}`"
            ));
        }
        let token = match between(self.rest, '(', ')').filter(|inside| !is_group(inside)) {
            Some(_) => match self.enclosed('(', ')')? {
                ".*" | "*" => rest(name, true),
                ".+" => rest(name, false),
                regex => self.with_regex(name, regex),
            },
            None => parameter(name, None),
        };
        if self.takes_final('*') {
            tokens.push(rest(name, true));
        } else if self.takes_final('+') {
            tokens.push(rest(name, false));
        } else {
            let is_optional = self.takes_final('?');
            push(token, is_optional, tokens);
        }
        Ok(())
    }

    /// `*`, Spring's `**`, and `*name` of Rails, Express and Gin.
    fn star(&mut self, tokens: &mut Vec<RouteToken>) {
        self.take(if self.rest.starts_with("**") { 2 } else { 1 });
        let name = self.take(self.rest.find(|letter| !is_word(letter)).unwrap_or(self.rest.len()));
        tokens.push(rest(name, name.is_empty()));
    }

    /// OpenAPI, FastAPI, Go, Spring, ASP.NET, AWS and Google, and the optional groups of Express.
    fn braces(&mut self, depth: usize, tokens: &mut Vec<RouteToken>) -> Result<(), String> {
        let inside = self.enclosed('{', '}')?;
        if is_group(inside) && inside.contains([':', '*']) {
            tokens.push(self.group(inside, depth)?);
            return Ok(());
        }
        let (inside, is_optional) = match inside.strip_suffix('?') {
            Some(before) if before.ends_with(|last| is_word(last) || last == ')') => (before, true),
            _ => (inside, false),
        };
        let bare = inside.trim_start_matches(['*', '+']);
        let (name, suffix) =
            bare.split_at(bare.find([':', '=', '*', '+', '<']).unwrap_or(bare.len()));
        let token = match (suffix, suffix.split_at_checked(1)) {
            // Go's mark for the exact end of a path.
            _ if inside == "$" => return Ok(()),
            _ if name.is_empty() || name.contains(['/', '?', '{']) => {
                return Err(cannot_match(&format!("{{{inside}}}")));
            }
            _ if bare.len() < inside.len() => rest(name, inside.starts_with('*')),
            _ if name.ends_with("...") => rest(name.trim_end_matches('.'), true),
            ("" | "=*", _) => parameter(name, None),
            ("*" | "=**" | ":path" | ":.*", _) => rest(name, true),
            ("+", _) => rest(name, false),
            (":.+", _) => {
                self.warn_if_exempting(format!(
                    "`{{{inside}}}` matches any number of segments; write `:{name}` for one, or \
                     `:{name}+` if that is meant"
                ));
                rest(name, false)
            }
            (_, Some((":", rule))) => self.with_rule(name, rule),
            (_, Some(("<", regex))) => self.with_regex(name, regex.trim_end_matches('>')),
            (_, Some(("=", template))) if template.contains(['/', '*']) => {
                return Err(format!(
                    "`{{{inside}}}` cannot be matched; write out its segments, with `:name` for each `*`"
                ));
            }
            // ASP.NET's default value.
            (_, Some(("=", _))) => {
                push(parameter(name, None), true, tokens);
                return Ok(());
            }
            _ => return Err(cannot_match(&format!("{{{inside}}}"))),
        };
        push(token, is_optional, tokens);
        Ok(())
    }

    /// Flask and Django: `<id>`, `<int:id>` and `<path:rest>`.
    fn angles(&mut self, tokens: &mut Vec<RouteToken>) -> Result<(), String> {
        let inside = self.enclosed('<', '>')?;
        tokens.push(match inside.rsplit_once(':').unwrap_or(("str", inside)) {
            (_, "") => return Err("a named segment has no name; write one such as `:id`".into()),
            ("path", name) => rest(name, false),
            (rule, name) => self.with_rule(name, rule),
        });
        Ok(())
    }

    /// Next.js: `[id]`, `[...slug]` and `[[...slug]]`.
    fn brackets(&mut self, segment: &str, tokens: &mut Vec<RouteToken>) {
        let (inside, is_optional) = (segment.trim_matches(['[', ']']), segment.starts_with("[["));
        let name = inside.strip_prefix("...").unwrap_or(inside);
        // ASP.NET replaces these with the name of a class or method, which is not known here.
        let is_placeholder = matches!(inside, "controller" | "action" | "area");
        if is_placeholder
            || name.is_empty()
            || !name.chars().all(|letter| is_word(letter) || letter == '-')
        {
            return self.text(segment.len(), tokens);
        }
        self.take(segment.len());
        if name.len() < inside.len() {
            tokens.push(rest(name, is_optional));
        } else {
            push(parameter(name, None), is_optional, tokens);
        }
    }

    /// Rails' `(.:format)` and `(/:id)`, and `(.*)` or `(a|b)` as a whole segment. Returns false
    /// for any other parenthesis, which is plain text, as in OData's `/Products(1)`.
    fn parentheses(&mut self, depth: usize, tokens: &mut Vec<RouteToken>) -> Result<bool, String> {
        let Some(inside) = between(self.rest, '(', ')') else { return Ok(false) };
        let starts_segment = tokens.last() == Some(&RouteToken::Slash);
        let token = match inside {
            ".*" | ".+" if starts_segment => rest("", inside == ".*"),
            _ if is_group(inside) || (starts_segment && inside.starts_with(':')) => {
                self.group(inside, depth)?
            }
            _ if starts_segment && inside.contains(['|', '\\', '[']) => self.with_regex("", inside),
            _ => return Ok(false),
        };
        self.take_as(inside.len() + 2, token, tokens);
        Ok(true)
    }

    fn group(&mut self, inside: &'p str, depth: usize) -> Result<RouteToken, String> {
        if depth == MAX_NESTING {
            return Err(cannot_match(inside));
        }
        let after = std::mem::replace(&mut self.rest, inside);
        let tokens = self.tokens(depth + 1)?;
        self.rest = after;
        Ok(RouteToken::Optional(tokens))
    }

    /// `rule` is a type's name, a call such as `regex(...)` or `min(1)`, or a regular expression.
    fn with_rule(&mut self, name: &str, rule: &str) -> RouteToken {
        let (kind, arguments) =
            rule.split_at(rule.find(|letter| !is_word(letter)).unwrap_or(rule.len()));
        let call =
            between(arguments, '(', ')').filter(|inside| inside.len() + 2 == arguments.len());
        match (kind, call) {
            ("str" | "string", _) if arguments.is_empty() => parameter(name, None),
            ("regex", Some(regex)) => {
                self.with_regex(name, &regex.replace("{{", "{").replace("}}", "}"))
            }
            ("any", Some(choices)) => {
                self.with_regex(name, &choices.replace(',', "|").replace(['"', '\''], ""))
            }
            _ if kind.is_empty()
                || !(arguments.is_empty() || arguments.starts_with(['(', ':'])) =>
            {
                self.with_regex(name, rule)
            }
            _ => {
                let constraint = Constraint::of_type(kind);
                if constraint.is_none() || !arguments.is_empty() {
                    self.warn(format!(
                        "the rule `{rule}` is not checked in full, so `{name}` matches more than \
                         it says; write `:{name}` for any segment, or `:{name}(REGEX)`"
                    ));
                }
                parameter(name, constraint)
            }
        }
    }

    fn with_regex(&mut self, name: &str, regex: &str) -> RouteToken {
        let constraint = Constraint::of_regex(regex);
        match &constraint {
            None => self.warn(format!(
                "`{regex}` is not a regular expression that can be checked, so it matches any \
                 segment; write one with no lookaround or backreference, or `:name` alone"
            )),
            Some(constraint) if constraint.accepts_slash() => self.warn(format!(
                "`{regex}` is matched against one segment only; write `[^/]` in place of `.` if \
                 that is meant, or a final `/*` for the rest of the path"
            )),
            Some(_) => {}
        }
        parameter(name, constraint)
    }
}

fn parameter(name: &str, constraint: Option<Constraint>) -> RouteToken {
    RouteToken::Parameter { name: name.into(), constraint }
}

fn rest(name: &str, may_be_empty: bool) -> RouteToken {
    RouteToken::Rest { name: name.into(), may_be_empty }
}

/// An optional parameter takes the dot before it along, as in `/:file.:ext?`.
fn push(token: RouteToken, is_optional: bool, tokens: &mut Vec<RouteToken>) {
    if !is_optional {
        return tokens.push(token);
    }
    let has_dot = matches!(tokens.last(), Some(RouteToken::Text(text)) if text.ends_with('.'));
    if let (true, Some(RouteToken::Text(text))) = (has_dot, tokens.last_mut()) {
        text.pop();
    }
    let dot = has_dot.then(|| RouteToken::Text(".".into()));
    tokens.push(RouteToken::Optional(dot.into_iter().chain([token]).collect()));
}

fn is_word(letter: char) -> bool {
    letter.is_alphanumeric() || letter == '_'
}

/// Whether the inside of brackets is an optional part of the path, such as `.:format` or `/edit`.
fn is_group(inside: &str) -> bool {
    inside.starts_with('/')
        || inside
            .strip_prefix('.')
            .is_some_and(|after| after.starts_with(|first| first == ':' || is_word(first)))
}

/// After a letter or a parameter, a colon is plain text, as in `/items:batchGet`.
fn may_start_parameter(before: &[RouteToken]) -> bool {
    match before {
        [.., RouteToken::Slash, RouteToken::Text(text)] if text == "v" => true,
        [.., RouteToken::Text(text)] => {
            text.ends_with(['.', '-', '_', '@', '(', '~', ',', '=', '\''])
        }
        [] | [.., RouteToken::Slash] => true,
        _ => false,
    }
}

/// Whether text that will be matched literally was probably meant as a pattern.
fn looks_like_pattern(text: &str) -> bool {
    text.contains(['\\', '^', '|', '[', ']'])
        || text.ends_with(['$', '+'])
        || text.starts_with('(') && text.ends_with(')')
}

/// What is between the bracket that `text` starts with and its partner.
fn between(text: &str, open: char, close: char) -> Option<&str> {
    let inside = text.strip_prefix(open)?;
    let (mut depth, mut is_escaped) = (0_usize, false);
    for (at, letter) in inside.char_indices() {
        match letter {
            _ if is_escaped => {}
            _ if letter == close && depth == 0 => return Some(&inside[..at]),
            _ if letter == close => depth -= 1,
            _ if letter == open => depth += 1,
            _ => {}
        }
        is_escaped = letter == '\\' && !is_escaped;
    }
    None
}
