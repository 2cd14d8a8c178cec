//! Match criteria: terms joined by `and`, `or` or `|`, with parentheses. `and` binds tighter.

use std::{iter::Peekable, vec};

const MAX_BYTES: usize = 1024;
const MAX_DEPTH: usize = 16;

pub enum Expression<T> {
    Term(T),
    All(Vec<Self>),
    Any(Vec<Self>),
}

/// Reads one term, or says what is wrong with it.
type ReadTerm<T> = fn(&str) -> Result<T, String>;

impl<T> Expression<T> {
    pub fn parse(text: &str, read_term: ReadTerm<T>) -> Result<Self, String> {
        if text.len() > MAX_BYTES {
            return Err(format!("longer than {MAX_BYTES} bytes"));
        }
        let spaced =
            text.to_lowercase().replace('(', " ( ").replace(')', " ) ").replace('|', " or ");
        let tokens = spaced.split_whitespace().collect::<Vec<_>>().into_iter().peekable();
        let mut parser = Parser { tokens, read_term };
        let expression = parser.any(0)?;
        match parser.tokens.next() {
            None => Ok(expression),
            Some(token) => Err(format!("expected `and` or `or`, found `{token}`")),
        }
    }

    pub fn holds(&self, test: &impl Fn(&T) -> bool) -> bool {
        match self {
            Self::Term(term) => test(term),
            Self::All(parts) => parts.iter().all(|part| part.holds(test)),
            Self::Any(parts) => parts.iter().any(|part| part.holds(test)),
        }
    }
}

struct Parser<'a, T> {
    tokens: Peekable<vec::IntoIter<&'a str>>,
    read_term: ReadTerm<T>,
}

impl<T> Parser<'_, T> {
    fn any(&mut self, depth: usize) -> Result<Expression<T>, String> {
        let mut parts = vec![self.all(depth)?];
        while self.take("or") {
            parts.push(self.all(depth)?);
        }
        Ok(Expression::Any(parts))
    }

    fn all(&mut self, depth: usize) -> Result<Expression<T>, String> {
        let mut parts = vec![self.operand(depth)?];
        while self.take("and") {
            parts.push(self.operand(depth)?);
        }
        Ok(Expression::All(parts))
    }

    fn operand(&mut self, depth: usize) -> Result<Expression<T>, String> {
        match self.tokens.next() {
            Some("(") if depth == MAX_DEPTH => Err(format!("nested deeper than {MAX_DEPTH}")),
            Some("(") => {
                let inner = self.any(depth + 1)?;
                if self.take(")") { Ok(inner) } else { Err("a `(` is not closed".into()) }
            }
            Some(token @ (")" | "and" | "or")) => Err(format!("expected a name, found `{token}`")),
            Some(token) => (self.read_term)(token).map(Expression::Term),
            None => Err("expected a name at the end".into()),
        }
    }

    fn take(&mut self, token: &str) -> bool {
        self.tokens.next_if(|next| *next == token).is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn evaluate(text: &str) -> Result<bool, String> {
        Ok(Expression::parse(text, |term| Ok(term == "yes"))?.holds(&|term| *term))
    }

    #[test]
    fn and_binds_tighter_than_or_unless_parentheses_say_otherwise() {
        assert_eq!(evaluate("yes|yes AND no"), Ok(true));
        assert_eq!(evaluate("(yes OR yes) and no"), Ok(false));
    }

    #[test]
    fn a_malformed_expression_is_an_error() {
        for bad in ["", "yes and", "(yes", "yes)", "yes no", "or yes", "()"] {
            assert!(evaluate(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn depth_and_length_are_capped() {
        let nested = |depth| format!("{}yes{}", "(".repeat(depth), ")".repeat(depth));
        assert_eq!(evaluate(&nested(MAX_DEPTH)), Ok(true));
        assert_eq!(evaluate(&nested(MAX_DEPTH + 1)), Err("nested deeper than 16".into()));
        assert_eq!(evaluate(&nested(MAX_BYTES)), Err("longer than 1024 bytes".into()));
    }
}
