//! Numbers, durations, sizes, rates and prices, as people type them.

use std::net::IpAddr;

use ipnet::IpNet;

use crate::billing::{Currency, Money, Price};
use crate::limit::{Amount, Rate};
use crate::source::{InvalidValue, text_value};
pub use crate::source::{allowance, amount};
use crate::time::{CalendarUnit, Span};

/// Keeps every moment that a window can reach well inside the calendar.
const LONGEST: Span = Span::DAY.times(3660);

fn split_number(text: &str) -> (&str, String) {
    let end = text.find(char::is_alphabetic).unwrap_or(text.len());
    (text[..end].trim(), text[end..].trim().to_lowercase())
}

/// A duration such as `250ms`, `30s`, `15 min`, `24h` or `7 days`. Zero is allowed.
pub fn duration(text: &str) -> Result<Span, InvalidValue> {
    let (number, unit) = split_number(text);
    let unit = match unit.as_str() {
        "" if number == "0" => Span::ZERO,
        "ms" | "millisecond" | "milliseconds" => Span::millis(1),
        "s" | "sec" | "secs" | "second" | "seconds" => Span::SECOND,
        "m" | "min" | "mins" | "minute" | "minutes" => Span::MINUTE,
        "h" | "hr" | "hrs" | "hour" | "hours" => Span::HOUR,
        "d" | "day" | "days" => Span::DAY,
        "w" | "week" | "weeks" => Span::DAY.times(7),
        "mo" | "month" | "months" | "y" | "yr" | "yrs" | "year" | "years" => {
            let days = if unit.starts_with('m') { 30 } else { 365 };
            let days =
                amount(number).map_or(1, Amount::floor).max(1).saturating_mul(days).min(3660);
            return Err(format!(
                "`{text}` has no fixed length; write it in days, such as `{days}d`"
            )
            .into());
        }
        _ => {
            return Err(format!(
                "`{text}` is not a duration; write a number and one of ms, s, min, h, day, week"
            )
            .into());
        }
    };
    let count = if number.is_empty() { Amount::ONE } else { amount(number)? };
    let micros = u128::from(count.millionths()) * unit.micros() as u128 / 1_000_000;
    match i64::try_from(micros).map(Span::from_micros) {
        Ok(span) if span <= LONGEST => Ok(span),
        _ => Err(format!("`{text}` is longer than ten years; write less").into()),
    }
}

/// Splits `100/min`, `100 per minute` or `100r/m` into the amount and what follows.
fn per(text: &str, example: &str) -> Result<(Amount, String), String> {
    let lower = text.to_lowercase().replace('\u{a0}', " ");
    let (units, window) = lower
        .split_once('/')
        .or_else(|| lower.split_once(" per "))
        .ok_or_else(|| format!("`{text}` has no length of time; write it like `{example}`"))?;
    let units = units.trim();
    let nouns = ["requests", "request", "calls", "reqs", "req", "r"];
    let units = nouns.iter().find_map(|noun| units.strip_suffix(noun)).unwrap_or(units);
    Ok((allowance(units.trim())?, window.trim().to_owned()))
}

pub fn rate(text: &str) -> Result<Rate, InvalidValue> {
    let (units, window) = per(text, "100/min")?;
    if matches!(
        calendar_unit(&window),
        Some(CalendarUnit::Month | CalendarUnit::Year | CalendarUnit::Lifetime)
    ) {
        return Err(format!(
            "a {window} has no fixed length, so it cannot be a rate's window; write `quota: {text}`"
        )
        .into());
    }
    let window = duration(&window).map_err(|error| match window.contains("year") {
        true => {
            format!("{error}, or for a total that never resets write `quota: {units}/lifetime`")
        }
        false => error.0,
    })?;
    if window < Span::millis(1) {
        return Err(
            format!("the window of `{text}` is under a millisecond; write a longer one").into()
        );
    }
    if units > Amount::MAX_RATE {
        return Err(format!(
            "`{text}` is above 9,000,000,000 per window; write less, or use a quota"
        )
        .into());
    }
    Ok(Rate { units, window })
}

/// So many units per calendar period.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Quota {
    pub units: Amount,
    pub unit: CalendarUnit,
}

fn calendar_unit(text: &str) -> Option<CalendarUnit> {
    match text.strip_prefix('1').unwrap_or(text).trim() {
        "d" | "day" => Some(CalendarUnit::Day),
        "w" | "week" => Some(CalendarUnit::Week),
        "mo" | "month" => Some(CalendarUnit::Month),
        "y" | "yr" | "year" => Some(CalendarUnit::Year),
        "lifetime" => Some(CalendarUnit::Lifetime),
        _ => None,
    }
}

pub fn quota(text: &str) -> Result<Quota, InvalidValue> {
    let (units, period) = per(text, "1000/month")?;
    let unit = calendar_unit(&period).ok_or_else(|| {
        format!("a quota's period is day, week, month, year or lifetime, not `{period}`; for other windows write `rate`")
    })?;
    Ok(Quota { units, unit })
}

/// A sum such as `200 USD` or `EUR 0.0000015`.
pub fn money(text: &str) -> Result<(Money, Currency), InvalidValue> {
    let letters = text.trim_matches(|character: char| !character.is_ascii_alphabetic());
    // The number may have a letter of its own, as in `10k USD`.
    let currency = letters.split_whitespace().find_map(|code| Some((code, Currency::parse(code)?)));
    let (code, currency) = currency.ok_or_else(|| {
        format!("`{text}` is not a price; write an amount and a currency code, such as `0.10 USD`")
    })?;
    let number = text.replace(code, "");
    let number = number.trim();
    if number.starts_with('-') && amount(number).is_err() {
        return Err(
            format!("`{text}` is negative; write 0 or more, and give discounts as credit").into()
        );
    }
    let precise = || {
        amount(number.split_once('.')?.0).ok().filter(|whole| *whole < Amount::MAX)?;
        Money::parse(number)
    };
    let sum = amount(number).map(Money::from).or_else(|error| precise().ok_or(error))?;
    Ok((sum, currency))
}

/// A price for one unit, or for many: `0.10 USD`, `5 USD/1000` or `0.15 USD per 1M tokens`.
pub fn price(text: &str) -> Result<Price, InvalidValue> {
    let spaced = text.replace('\u{a0}', " ");
    let (sum, count) =
        spaced.split_once('/').or_else(|| spaced.split_once(" per ")).unwrap_or((&spaced, "1"));
    let (sum, currency) = money(sum.trim())?;
    let count = count.trim().to_lowercase();
    let singular = count.strip_suffix('s').unwrap_or(&count);
    let number =
        ["request", "call", "unit", "token"].iter().find_map(|noun| singular.strip_suffix(noun));
    let units = match number.map_or(count.as_str(), str::trim) {
        "" if number.is_some() => Ok(Amount::ONE),
        "thousand" => Ok(Amount::units(1000)),
        "million" => Ok(Amount::units(1_000_000)),
        number => allowance(number),
    };
    let units = units.ok().filter(|units| units.is_whole() && !units.is_zero()).ok_or_else(|| {
        format!("`{count}` is not a whole number of units to price; write one as in `5 USD/1000` or `0.15 USD/1M`")
    })?;
    Price::per(sum, units.floor(), currency).ok_or_else(|| {
        format!("`{text}` has no exact decimal price for one unit, and bills are never rounded; write a price per 1, 1000 or 1M").into()
    })
}

/// A duration above zero.
fn positive_duration(text: &str) -> Result<Span, String> {
    match duration(text)? {
        Span::ZERO => Err("this cannot be zero; write a duration such as 30s".into()),
        span => Ok(span),
    }
}

/// A number of bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Size(pub usize);

fn size(text: &str) -> Result<Size, String> {
    let (number, unit) = split_number(text);
    let unit: u128 = match unit.as_str() {
        "" | "b" => 1,
        "kb" => 1000,
        "mb" => 1_000_000,
        "gb" => 1_000_000_000,
        "k" | "kib" => 1 << 10,
        "m" | "mib" => 1 << 20,
        "g" | "gib" => 1 << 30,
        _ => return Err(format!("`{text}` is not a size; write one such as 64KiB or 1MiB")),
    };
    match u128::from(amount(number)?.millionths()) * unit / 1_000_000 {
        bytes @ 1..=0x10_0000_0000 => Ok(Size(bytes as usize)),
        _ => Err(format!("`{text}` is out of range; write a size from 1 byte to 64GiB")),
    }
}

/// A share of a limit, from above 0 to 1000 per cent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Percent(pub Amount);

impl Percent {
    /// This share of `whole`, rounded up.
    pub fn of(self, whole: Amount) -> Amount {
        let share = (u128::from(whole.millionths()) * u128::from(self.0.millionths()))
            .div_ceil(100_000_000);
        u64::try_from(share).map_or(Amount::MAX, Amount::from_millionths)
    }
}

fn percent(text: &str) -> Result<Percent, String> {
    match text.strip_suffix('%').map(amount) {
        Some(Ok(share)) if !share.is_zero() && share <= Amount::units(1000) => Ok(Percent(share)),
        _ => Err(format!("`{text}` is not a share of the limit; write one such as 80%")),
    }
}

/// A range of addresses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Network(pub IpNet);

impl Network {
    pub fn parse(text: &str) -> Result<Self, InvalidValue> {
        let bare = text.parse::<IpAddr>().map(|address| IpNet::from(address.to_canonical()));
        let network = bare.or_else(|_| text.parse());
        // Addresses are compared in their IPv4 form, so a range of mapped ones must be too.
        let unmapped = |network: IpNet| match network.addr().to_canonical() {
            IpAddr::V4(v4) if network.prefix_len() >= 96 => {
                IpNet::new(v4.into(), network.prefix_len() - 96).unwrap_or(network)
            }
            _ => network,
        };
        network.map(unmapped).map(Self).map_err(|_| {
            format!(
                "`{text}` is not an address or a range; write one such as 192.0.2.1 or 10.0.0.0/8"
            )
            .into()
        })
    }

    pub fn any_holds(networks: &[Self], address: IpAddr) -> bool {
        networks.iter().any(|network| network.0.contains(&address))
    }
}

/// The `version` of a file. Only 1 exists.
#[derive(Clone, Copy, Debug)]
pub struct Version;

fn version(text: &str) -> Result<Version, String> {
    match text {
        "1" => Ok(Version),
        _ => Err(format!(
            "this headgate reads `version: 1`, not `{text}`; write that, or upgrade headgate"
        )),
    }
}

text_value!(Amount, allowance, "A number, such as 100 or 0.5");
text_value!(Span, positive_duration, "A duration, such as 250ms, 30s, 15min, 24h or 7d");
text_value!(Rate, rate, "An amount per window, such as 20/s, 60/min or 5/15min");
text_value!(Quota, quota, "An amount per day, week, month, year or lifetime, such as 1000/month");
text_value!(Price, price, "A price for one unit or for many, such as 0.10 USD or 5 USD/1000");
text_value!(Size, size, "A size, such as 64KiB or 1MiB");
text_value!(Percent, percent, "A share of the limit, such as 80%");
text_value!(Network, Network::parse, "An address or a CIDR range");
text_value!(Version, version, "The format's version: 1");

/// Reads `2027/01/31` as `2027-01-31`. With the year first, there is no doubt of the order.
pub fn with_hyphens(date: &str) -> String {
    let is_slashed = date.find('/') == Some("2027".len());
    date.replacen('/', "-", if is_slashed { 2 } else { 0 })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rate_reads_however_it_is_typed() {
        for text in
            ["100/min", "100 / minute", "100 per minute", "100r/m", "100/60s", "100 requests/Min"]
        {
            assert_eq!(
                rate(text),
                Ok(Rate { units: Amount::units(100), window: Span::MINUTE }),
                "{text}"
            );
        }
    }

    #[test]
    fn a_duration_is_printed_as_it_can_be_typed() {
        for text in ["0ms", "0.25ms", "1500.5ms", "90s", "7d"] {
            assert_eq!(duration(text).unwrap().to_string(), text);
        }
    }

    #[test]
    fn a_quota_reads_however_it_is_typed() {
        for text in ["1000/month", "1,000/month", "1_000/Month", "1k per month", "1 000/mo"] {
            assert_eq!(
                quota(text),
                Ok(Quota { units: Amount::units(1000), unit: CalendarUnit::Month }),
                "{text}"
            );
        }
    }

    #[test]
    fn numbers_that_differ_by_country_are_refused() {
        for text in ["1.000/month", "1,5/month", "1.000.000/month", "0,100/month"] {
            assert!(quota(text).unwrap_err().0.contains("ambiguous"), "{text}");
        }
        assert!(quota("0.125/month").is_ok());
    }

    #[test]
    fn a_price_for_many_units_reads_however_it_is_typed() {
        for text in [
            "5 USD/1000",
            "5 usd / 1,000",
            "USD 5 per 1k requests",
            "5 USD per thousand",
            "5k USD/1M",
            "0.005 USD/call",
            "0.0050000 USD",
        ] {
            assert_eq!(price(text).unwrap().to_string(), "0.005 USD", "{text}");
        }
        assert_eq!(price("0.15 USD/1M"), price("0.00000015 USD"));
    }

    #[test]
    fn a_price_that_cannot_be_held_exactly_says_why() {
        for (text, why) in [
            ("-1 USD", "is negative"),
            ("1 USD/3", "never rounded"),
            ("1 USD/0", "not a whole number of units"),
            ("1 USD/month", "not a whole number of units"),
            ("1 USD/1.000", "not a whole number of units"),
            ("9000000000001.0000001 USD", "is above"),
        ] {
            assert!(price(text).unwrap_err().0.contains(why), "{text}");
        }
    }

    #[test]
    fn a_price_needs_its_currency() {
        assert_eq!(price("0.1 usd").unwrap().to_string(), "0.10 USD");
        assert_eq!(price("EUR 1.250").unwrap().to_string(), "1.25 EUR");
        assert!(price("$0.10").is_err());
    }
}
