//! The syntax of JSON (RFC 8259), checked on input that arrives in pieces. It keeps no input.
//!
//! It does not check that strings are UTF-8, and it allows an escaped surrogate with no partner, as
//! the RFC's grammar does (section 8.2).

use std::convert::Infallible;

use super::error::JsonError;

/// One bit of [`Scanner::objects`] for each level.
pub const MAX_DEPTH: usize = 127;

/// Is told where values and names lie, as offsets from the start of the document.
pub trait Visitor {
    /// A value starts with the byte `first`. For an array or object, the result says whether to
    /// report what is inside it.
    fn begin(&mut self, offset: usize, first: u8) -> bool;

    /// The value ends that began inside `depth` arrays and objects.
    fn end(&mut self, offset: usize, depth: usize);

    /// These two offsets leave out the name's quotes.
    fn begin_name(&mut self, offset: usize);

    fn end_name(&mut self, offset: usize);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    Value,
    ValueOrClose,
    Name,
    NameOrClose,
    Colon,
    AfterValue,
    // The rest are tokens that the end of a piece interrupted.
    InName(Escape),
    InString(Escape),
    InNumber(Number),
    /// The letters still to come of `true`, `false` or `null`, the next in the lowest byte.
    InWord(u32),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Escape {
    None,
    Backslash,
    HexDigitsLeft(u8),
}

/// The part of a number that comes next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Number {
    FirstDigit,
    Digits,
    Point,
    FirstDecimal,
    Decimals,
    Exponent,
    ExponentSign,
    FirstExponentDigit,
    ExponentDigits,
}

#[derive(Clone, Copy, Debug)]
pub struct Scanner {
    state: State,
    /// The bytes in earlier pieces.
    offset: usize,
    depth: usize,
    max_depth: usize,
    /// The visitor is told nothing about what lies deeper than this.
    visited_depth: usize,
    /// A bit for each open level, the innermost lowest: set for an object, clear for an array.
    objects: u128,
}

impl Scanner {
    pub fn new(max_depth: usize) -> Self {
        let max_depth = max_depth.min(MAX_DEPTH);
        Self { state: State::Value, offset: 0, depth: 0, max_depth, visited_depth: 0, objects: 0 }
    }

    pub fn offset(&self) -> usize {
        self.offset
    }

    /// Whether one whole value has been read. A number alone is whole only once something follows.
    pub fn is_complete(&self) -> bool {
        self.state == State::AfterValue && self.depth == 0
    }

    /// Whether there has been nothing but white space.
    pub fn is_blank(&self) -> bool {
        self.state == State::Value && self.depth == 0
    }

    /// After an error the scanner must not be used again.
    pub fn scan(&mut self, bytes: &[u8], visitor: &mut impl Visitor) -> Result<(), JsonError> {
        // A copy, so that the compiler keeps its fields in registers.
        let mut pass = Pass { scanner: *self, bytes, at: 0, visitor };
        let Err(stop) = pass.run();
        let offset = self.offset + pass.at;
        *self = Self { offset, ..pass.scanner };
        match stop {
            Stop::EndOfPiece => Ok(()),
            Stop::TooDeep => Err(JsonError::TooDeep),
            Stop::Expected(token) => Err(JsonError::Syntax { expected: token.name(), offset }),
        }
    }
}

#[derive(Clone, Copy)]
enum Stop {
    EndOfPiece,
    TooDeep,
    Expected(Token),
}

#[derive(Clone, Copy)]
enum Token {
    Value,
    Name,
    Colon,
    Comma,
    End,
    Digit,
    Escape,
    Printable,
}

impl Token {
    fn name(self) -> &'static str {
        match self {
            Self::Value => "a value",
            Self::Name => "a name in double quotes",
            Self::Colon => "a colon",
            Self::Comma => "a comma or a closing bracket",
            Self::End => "the end",
            Self::Digit => "a digit",
            Self::Escape => "a valid escape",
            Self::Printable => "an escape in place of a control character",
        }
    }
}

/// The scanning of one piece. Its steps are inlined into one loop, in the order in which a member's
/// tokens come, so that the usual next state needs no dispatch.
struct Pass<'p, V> {
    scanner: Scanner,
    bytes: &'p [u8],
    at: usize,
    visitor: &'p mut V,
}

impl<V: Visitor> Pass<'_, V> {
    #[inline(always)]
    fn run(&mut self) -> Result<Infallible, Stop> {
        match self.scanner.state {
            State::InName(escape) => self.rest_of_name(escape)?,
            State::InString(escape) => self.rest_of_string(escape)?,
            State::InNumber(part) => self.rest_of_number(part)?,
            State::InWord(letters) => self.rest_of_word(letters)?,
            _ => {}
        }
        loop {
            if matches!(self.scanner.state, State::AfterValue) {
                self.after_value()?;
            }
            if matches!(self.scanner.state, State::Name | State::NameOrClose) {
                self.name()?;
            }
            if matches!(self.scanner.state, State::Colon) {
                if self.next_token()? != b':' {
                    return Err(Stop::Expected(Token::Colon));
                }
                self.at += 1;
                self.scanner.state = State::Value;
            }
            if matches!(self.scanner.state, State::Value | State::ValueOrClose) {
                self.value()?;
            }
        }
    }

    /// Skips white space, and returns the byte after it without taking it.
    #[inline(always)]
    fn next_token(&mut self) -> Result<u8, Stop> {
        loop {
            let byte = *self.bytes.get(self.at).ok_or(Stop::EndOfPiece)?;
            if byte > b' ' || !matches!(byte, b' ' | b'\n' | b'\r' | b'\t') {
                return Ok(byte);
            }
            self.at += 1;
        }
    }

    /// The next byte of a token, which is to go on from `state` if the piece ends here.
    #[inline(always)]
    fn peek(&mut self, state: State) -> Result<u8, Stop> {
        match self.bytes.get(self.at) {
            Some(&byte) => Ok(byte),
            None => {
                self.scanner.state = state;
                Err(Stop::EndOfPiece)
            }
        }
    }

    #[inline(always)]
    fn offset(&self) -> usize {
        self.scanner.offset + self.at
    }

    #[inline(always)]
    fn is_visited(&self) -> bool {
        self.scanner.depth <= self.scanner.visited_depth
    }

    #[inline(always)]
    fn after_value(&mut self) -> Result<(), Stop> {
        let byte = self.next_token()?;
        match (byte, self.scanner.objects & 1 == 1) {
            _ if self.scanner.depth == 0 => return Err(Stop::Expected(Token::End)),
            (b',', is_object) => {
                self.at += 1;
                self.scanner.state = if is_object { State::Name } else { State::Value };
            }
            (b'}', true) | (b']', false) => self.close(),
            _ => return Err(Stop::Expected(Token::Comma)),
        }
        Ok(())
    }

    #[inline(always)]
    fn name(&mut self) -> Result<(), Stop> {
        match self.next_token()? {
            b'"' => self.at += 1,
            b'}' if matches!(self.scanner.state, State::NameOrClose) => {
                self.close();
                return Ok(());
            }
            _ => return Err(Stop::Expected(Token::Name)),
        }
        if self.is_visited() {
            self.visitor.begin_name(self.offset());
        }
        self.rest_of_name(Escape::None)
    }

    #[inline(always)]
    fn value(&mut self) -> Result<(), Stop> {
        let first = self.next_token()?;
        if first == b']' && matches!(self.scanner.state, State::ValueOrClose) {
            self.close();
            return Ok(());
        }
        let visits_inside = self.is_visited() && self.visitor.begin(self.offset(), first);
        self.at += 1;
        match first {
            b'"' => self.rest_of_string(Escape::None),
            b'1'..=b'9' => self.rest_of_number(Number::Digits),
            b'0' => self.rest_of_number(Number::Point),
            b'{' | b'[' => self.open(first == b'{', visits_inside),
            b'-' => self.rest_of_number(Number::FirstDigit),
            b't' => self.rest_of_word(u32::from_le_bytes(*b"rue\0")),
            b'f' => self.rest_of_word(u32::from_le_bytes(*b"alse")),
            b'n' => self.rest_of_word(u32::from_le_bytes(*b"ull\0")),
            _ => {
                self.at -= 1;
                Err(Stop::Expected(Token::Value))
            }
        }
    }

    #[inline(always)]
    fn open(&mut self, is_object: bool, visits_inside: bool) -> Result<(), Stop> {
        let scanner = &mut self.scanner;
        if scanner.depth == scanner.max_depth {
            return Err(Stop::TooDeep);
        }
        scanner.depth += 1;
        scanner.visited_depth += usize::from(visits_inside);
        scanner.objects = scanner.objects << 1 | u128::from(is_object);
        scanner.state = if is_object { State::NameOrClose } else { State::ValueOrClose };
        Ok(())
    }

    #[inline(always)]
    fn close(&mut self) {
        self.at += 1;
        self.scanner.depth -= 1;
        self.scanner.objects >>= 1;
        self.scanner.visited_depth = self.scanner.visited_depth.min(self.scanner.depth);
        self.end_value();
    }

    #[inline(always)]
    fn end_value(&mut self) {
        if self.is_visited() {
            self.visitor.end(self.offset(), self.scanner.depth);
        }
        self.scanner.state = State::AfterValue;
    }

    #[inline(always)]
    fn rest_of_name(&mut self, escape: Escape) -> Result<(), Stop> {
        self.past_closing_quote(escape, State::InName)?;
        if self.is_visited() {
            self.visitor.end_name(self.offset() - 1);
        }
        self.scanner.state = State::Colon;
        Ok(())
    }

    #[inline(always)]
    fn rest_of_string(&mut self, escape: Escape) -> Result<(), Stop> {
        self.past_closing_quote(escape, State::InString)?;
        self.end_value();
        Ok(())
    }

    #[inline(always)]
    fn past_closing_quote(
        &mut self,
        mut escape: Escape,
        state: impl Fn(Escape) -> State,
    ) -> Result<(), Stop> {
        loop {
            while !matches!(escape, Escape::None) {
                escape = match (escape, self.peek(state(escape))?) {
                    (Escape::Backslash, b'u') => Escape::HexDigitsLeft(4),
                    (Escape::Backslash, b'"' | b'\\' | b'/' | b'b' | b'f' | b'n' | b'r' | b't') => {
                        Escape::None
                    }
                    (Escape::HexDigitsLeft(left), digit) if digit.is_ascii_hexdigit() => {
                        if left == 1 { Escape::None } else { Escape::HexDigitsLeft(left - 1) }
                    }
                    _ => return Err(Stop::Expected(Token::Escape)),
                };
                self.at += 1;
            }
            self.at = end_of_plain_text(self.bytes, self.at);
            match self.peek(state(Escape::None))? {
                b'"' => {
                    self.at += 1;
                    return Ok(());
                }
                b'\\' => escape = Escape::Backslash,
                _ => return Err(Stop::Expected(Token::Printable)),
            }
            self.at += 1;
        }
    }

    #[inline(always)]
    fn rest_of_number(&mut self, mut part: Number) -> Result<(), Stop> {
        if part == Number::FirstDigit {
            part = if self.digit(part)? == b'0' { Number::Point } else { Number::Digits };
        }
        if part == Number::Digits {
            self.digits(part)?;
            part = Number::Point;
        }
        if part == Number::Point {
            part = if self.takes(part, *b"..")? { Number::FirstDecimal } else { Number::Exponent };
        }
        if part == Number::FirstDecimal {
            self.digit(part)?;
            part = Number::Decimals;
        }
        if part == Number::Decimals {
            self.digits(part)?;
            part = Number::Exponent;
        }
        if part == Number::Exponent && self.takes(part, *b"eE")? {
            part = Number::ExponentSign;
        }
        if part == Number::ExponentSign {
            self.takes(part, *b"+-")?;
            part = Number::FirstExponentDigit;
        }
        if part == Number::FirstExponentDigit {
            self.digit(part)?;
            part = Number::ExponentDigits;
        }
        if part == Number::ExponentDigits {
            self.digits(part)?;
        }
        self.end_value();
        Ok(())
    }

    #[inline(always)]
    fn digit(&mut self, part: Number) -> Result<u8, Stop> {
        let byte = self.peek(State::InNumber(part))?;
        if !byte.is_ascii_digit() {
            return Err(Stop::Expected(Token::Digit));
        }
        self.at += 1;
        Ok(byte)
    }

    #[inline(always)]
    fn digits(&mut self, part: Number) -> Result<(), Stop> {
        while self.peek(State::InNumber(part))?.is_ascii_digit() {
            self.at += 1;
        }
        Ok(())
    }

    /// Takes the next byte if it is one of these.
    #[inline(always)]
    fn takes(&mut self, part: Number, [one, other]: [u8; 2]) -> Result<bool, Stop> {
        let byte = self.peek(State::InNumber(part))?;
        if byte != one && byte != other {
            return Ok(false);
        }
        self.at += 1;
        Ok(true)
    }

    #[inline(always)]
    fn rest_of_word(&mut self, mut letters: u32) -> Result<(), Stop> {
        while letters != 0 {
            if self.peek(State::InWord(letters))? != letters as u8 {
                return Err(Stop::Expected(Token::Value));
            }
            self.at += 1;
            letters >>= 8;
        }
        self.end_value();
        Ok(())
    }
}

/// The offset of the next quote, backslash or control character, or else the end.
#[inline(always)]
fn end_of_plain_text(bytes: &[u8], mut at: usize) -> usize {
    const EACH: u64 = u64::from_le_bytes([1; 8]);
    while let Some(&word) = bytes.get(at..).and_then(<[u8]>::first_chunk) {
        // Eight bytes at once. Subtracting sets the top bit of a byte that was less than what is
        // subtracted. Flipping bit 1 moves the quote to 0x20, just above the control characters.
        let word = u64::from_le_bytes(word);
        let quote_or_control = (word ^ (EACH * 0x02)).wrapping_sub(EACH * 0x21);
        let backslash = (word ^ (EACH * 0x5c)).wrapping_sub(EACH);
        let found = (quote_or_control | backslash) & !word & (EACH * 0x80);
        if found != 0 {
            return at + found.trailing_zeros() as usize / 8;
        }
        at += 8;
    }
    while bytes.get(at).is_some_and(|byte| !matches!(byte, b'"' | b'\\' | ..0x20)) {
        at += 1;
    }
    at
}
