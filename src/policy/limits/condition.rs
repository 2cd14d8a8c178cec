//! `when`: tests on a selector's values.

use std::cmp::Ordering;
use std::fmt;

use schemars::JsonSchema;
use serde::Deserialize;

use super::folding::Folding;
use super::selector::Selector;
use crate::limit::{Amount, AmountError};
use crate::policy::routing::Route;
use crate::policy::units::{self, Network};
use crate::source::{List, ShortOr};

/// Tests that one and the same value must all pass.
#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct TestsSpec {
    eq: Option<Literal>,
    ne: Option<Literal>,
    gt: Option<Literal>,
    gte: Option<Literal>,
    lt: Option<Literal>,
    lte: Option<Literal>,
    #[serde(rename = "in")]
    one_of: Option<List<Literal>>,
    not_in: Option<List<Literal>>,
    contains: Option<Literal>,
    starts_with: Option<Literal>,
    ends_with: Option<Literal>,
    present: Option<bool>,
}

/// A value, a list of values to be among, or tests.
pub type ConditionSpec = ShortOr<Choices, TestsSpec>;

#[derive(Clone, Debug, JsonSchema)]
pub struct Choices(List<Literal>);

impl<'de> Deserialize<'de> for Choices {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        #[serde(untagged, expecting = "expected a value or a list of values")]
        enum Written {
            One(Literal),
            Many(Vec<Literal>),
        }
        Ok(Self(List(match Written::deserialize(deserializer)? {
            Written::One(one) => vec![one],
            Written::Many(many) => many,
        })))
    }
}

#[derive(Clone, Debug)]
struct Literal(String);

crate::source::text_value!(
    Literal,
    |text: &str| Ok::<_, String>(Literal(text.into())),
    "A value to compare with"
);

/// One entry of `when`: a selector, and the tests that one of its values must pass.
#[derive(Clone, Debug)]
pub struct Condition {
    pub selector: Selector,
    tests: Vec<Test>,
}

#[derive(Clone, Debug)]
enum Test {
    Among(Vec<Operand>),
    NotAmong(Vec<Operand>),
    Compare { passes: &'static [Ordering], sign: &'static str, bound: Number },
    Contains(String),
    StartsWith(String),
    EndsWith(String),
    Present(bool),
}

#[derive(Clone, Debug)]
enum Operand {
    Text(String),
    Flag(bool),
    Number(Number),
    Network(Network),
}

/// A signed decimal. Those too large for an amount compare as larger than any that is not.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Number(i128);

impl Number {
    fn read(text: &str, amount: impl Fn(&str) -> Result<Amount, AmountError>) -> Option<Self> {
        let text = text.trim();
        let magnitude = match amount(text.strip_prefix('-').unwrap_or(text)) {
            Ok(amount) => i128::from(amount.millionths()),
            Err(AmountError::TooLarge) => i128::MAX,
            Err(_) => return None,
        };
        Some(Self(if text.starts_with('-') { -magnitude } else { magnitude }))
    }

    fn written(text: &str) -> Option<Self> {
        Self::read(text, |text| units::amount(text).map_err(|_| AmountError::NotANumber))
    }

    fn sent(text: &str) -> Option<Self> {
        Self::read(text, Amount::parse_rounding_up)
    }
}

/// A caller sent something that is not a number where a condition compares numbers.
#[derive(Clone, Copy, Debug)]
pub struct NotANumber;

impl Condition {
    pub fn compile(selector: Selector, spec: ConditionSpec) -> Result<Self, String> {
        let spec = match spec {
            ShortOr::Short(Choices(choices)) => {
                TestsSpec { one_of: Some(choices), ..TestsSpec::default() }
            }
            ShortOr::Full(tests) => tests,
        };
        // Paths are matched in lower case, so their values come that way.
        let is_lower = selector.folding() != Folding::None || matches!(selector, Selector::Path(_));
        let text =
            |literal: &Literal| if is_lower { literal.0.to_lowercase() } else { literal.0.clone() };
        let whole = |literal: &Literal| selector.folding().apply(text(literal).into()).into_owned();
        let wanted = |literals: &[Literal]| -> Result<Vec<Operand>, String> {
            literals.iter().map(|literal| Operand::compile(&selector, whole(literal))).collect()
        };
        let mut tests = Vec::new();
        for among in [spec.eq.as_slice(), spec.one_of.as_deref().unwrap_or_default()] {
            tests.extend((!among.is_empty()).then(|| wanted(among).map(Test::Among)).transpose()?);
        }
        for not_among in [spec.ne.as_slice(), spec.not_in.as_deref().unwrap_or_default()] {
            tests.extend(
                (!not_among.is_empty())
                    .then(|| wanted(not_among).map(Test::NotAmong))
                    .transpose()?,
            );
        }
        let comparisons: [(_, &'static [Ordering], _); 4] = [
            (spec.gt, &[Ordering::Greater], ">"),
            (spec.gte, &[Ordering::Greater, Ordering::Equal], ">="),
            (spec.lt, &[Ordering::Less], "<"),
            (spec.lte, &[Ordering::Less, Ordering::Equal], "<="),
        ];
        for (bound, passes, sign) in comparisons {
            let Some(Literal(bound)) = bound else { continue };
            // This refuses `10.000`, which is ten thousand to many people.
            units::allowance(bound.trim_start_matches('-'))?;
            let bound = Number::written(&bound)
                .ok_or(format!("`{bound}` is not a number; write one such as 100"))?;
            tests.push(Test::Compare { passes, sign, bound });
        }
        tests.extend(spec.contains.as_ref().map(text).map(Test::Contains));
        tests.extend(spec.starts_with.as_ref().map(text).map(Test::StartsWith));
        tests.extend(spec.ends_with.as_ref().map(text).map(Test::EndsWith));
        tests.extend(spec.present.map(Test::Present));
        if tests.is_empty() {
            return Err("this condition tests nothing; write a value, or a test such as `{ present: true }`".into());
        }
        Ok(Self { selector, tests })
    }

    /// Whether one of the selector's values, or its absence, passes every test.
    pub fn passes(&self, value: Option<&str>) -> Result<bool, NotANumber> {
        let mut passes = true;
        for test in &self.tests {
            passes &= match (test, value) {
                (Test::Present(wanted), _) => *wanted == value.is_some(),
                (Test::NotAmong(_), None) => true,
                (_, None) => false,
                (Test::Among(wanted), Some(value)) => wanted.iter().any(|wanted| wanted.is(value)),
                (Test::NotAmong(wanted), Some(value)) => {
                    !wanted.iter().any(|wanted| wanted.is(value))
                }
                (Test::Compare { passes, bound, .. }, Some(value)) => {
                    passes.contains(&Number::sent(value).ok_or(NotANumber)?.cmp(bound))
                }
                (Test::Contains(part), Some(value)) => value.contains(part.as_str()),
                (Test::StartsWith(part), Some(value)) => value.starts_with(part.as_str()),
                (Test::EndsWith(part), Some(value)) => value.ends_with(part.as_str()),
            };
        }
        Ok(passes)
    }

    /// Whether it holds only where the value is absent.
    pub fn needs_absence(&self) -> bool {
        self.tests.iter().any(|test| matches!(test, Test::Present(false)))
    }

    /// Whether it can be shown that no value passes every test.
    pub fn is_contradictory(&self) -> bool {
        let fails = |value: Option<&str>| !self.passes(value).unwrap_or(false);
        let (mut lowest, mut highest) = (i128::MIN, i128::MAX);
        for test in &self.tests {
            match test {
                Test::Present(false) => return fails(None),
                Test::Among(choices) => {
                    let fails_as = |choice: &Operand| match choice {
                        Operand::Text(text) => fails(Some(text)),
                        Operand::Number(number) => fails(Some(&number.to_string())),
                        Operand::Flag(_) | Operand::Network(_) => false,
                    };
                    return choices.iter().all(fails_as);
                }
                Test::Compare { passes, bound: Number(bound), .. } => {
                    let step = i128::from(!passes.contains(&Ordering::Equal));
                    if passes.contains(&Ordering::Greater) {
                        lowest = lowest.max(bound.saturating_add(step));
                    } else {
                        highest = highest.min(bound.saturating_sub(step));
                    }
                }
                _ => {}
            }
        }
        lowest > highest
    }

    /// The texts that the condition compares with for equality.
    pub fn literals(&self) -> impl Iterator<Item = &str> {
        let lists = self.tests.iter().filter_map(|test| match test {
            Test::Among(wanted) | Test::NotAmong(wanted) => Some(wanted),
            _ => None,
        });
        lists.flatten().filter_map(|wanted| match wanted {
            Operand::Text(text) => Some(text.as_str()),
            _ => None,
        })
    }
}

impl Operand {
    fn compile(selector: &Selector, text: String) -> Result<Self, String> {
        let from_caller = !matches!(
            selector,
            Selector::Key | Selector::Account | Selector::Plan | Selector::Mode | Selector::Route
        );
        // `007` and a header's `1.10` are names. In JSON, `10.50` and `10.5` are one number.
        let shortest = match selector {
            _ if (selector.json_path().is_some() || selector.names_element())
                && text.contains('.') =>
            {
                text.trim_end_matches('0').trim_end_matches('.')
            }
            _ => &text,
        };
        let number = Number::written(&text).filter(|number| number.to_string() == shortest);
        Ok(match (selector, text.to_ascii_lowercase().as_str(), number) {
            (Selector::Ip, ..) => Self::Network(Network::parse(&text)?),
            (Selector::Route, ..) => Self::Text(Route::parse(&text)?.identity()),
            (Selector::Mode, mode @ ("live" | "test"), _) => Self::Text(mode.into()),
            (Selector::Mode, ..) => {
                return Err(format!("`{text}` is not a mode; write live or test"));
            }
            (_, "true", _) if from_caller => Self::Flag(true),
            (_, "false", _) if from_caller => Self::Flag(false),
            (.., Some(number)) if from_caller => Self::Number(number),
            _ => Self::Text(text),
        })
    }

    fn is(&self, value: &str) -> bool {
        match self {
            Self::Text(text) => text == value,
            Self::Flag(true) => value.eq_ignore_ascii_case("true") || value == "1",
            Self::Flag(false) => value.eq_ignore_ascii_case("false") || value == "0",
            Self::Number(number) => Number::sent(value) == Some(*number),
            Self::Network(network) => {
                value.parse().is_ok_and(|address| Network::any_holds(&[*network], address))
            }
        }
    }
}

impl fmt::Display for Number {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let magnitude =
            Amount::from_millionths(u64::try_from(self.0.unsigned_abs()).unwrap_or(u64::MAX));
        write!(f, "{}{magnitude}", if self.0 < 0 { "-" } else { "" })
    }
}

impl fmt::Display for Condition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let list = |wanted: &[Operand]| {
            let shown = wanted.iter().map(|wanted| match wanted {
                Operand::Text(text) => text.clone(),
                Operand::Flag(flag) => flag.to_string(),
                Operand::Number(number) => number.to_string(),
                Operand::Network(network) => network.0.to_string(),
            });
            shown.collect::<Vec<_>>().join(" or ")
        };
        let tests = self.tests.iter().map(|test| match test {
            Test::Among(wanted) => format!("is {}", list(wanted)),
            Test::NotAmong(wanted) => format!("is not {}", list(wanted)),
            Test::Compare { sign, bound, .. } => format!("{sign} {bound}"),
            Test::Contains(part) => format!("contains {part}"),
            Test::StartsWith(part) => format!("starts with {part}"),
            Test::EndsWith(part) => format!("ends with {part}"),
            Test::Present(true) => "is present".into(),
            Test::Present(false) => "is absent".into(),
        });
        write!(f, "{} {}", self.selector, tests.collect::<Vec<_>>().join(" and "))
    }
}
